"""Interval arithmetic on end points, rounded outwards."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box, add_down, add_up, next_down, next_up

Operation = Callable[[Box, Box], Box]


def add(left: Box, right: Box) -> Box:
    return Box(add_down(left.lower, right.lower), add_up(left.upper, right.upper))


def subtract(left: Box, right: Box) -> Box:
    return add(left, Box(-right.upper, -right.lower))


def multiply(left: Box, right: Box) -> Box:
    return _hull_of_corners([a * b for a in left for b in right])


def divide(left: Box, right: Box) -> Box:
    """The quotient, with no bound where the divisor can be zero."""
    pole = (right.lower <= 0) & (right.upper >= 0)
    return _hull_of_corners([a / b.masked_fill(pole, math.nan) for a in left for b in right])


def matmul(left: Box, right: Box) -> Box:
    return left.ball().matmul(right.ball()).box()


def intersect(left: Box, right: Box) -> Box:
    """What two enclosures of one value prove together. Where one has no bound, the other stands."""
    return Box(torch.fmax(left.lower, right.lower), torch.fmin(left.upper, right.upper))


def hull(left: Box, right: Box) -> Box:
    """The least box round both. NaN stays."""
    return Box(left.lower.minimum(right.lower), left.upper.maximum(right.upper))


def concatenate(parts: list[Box], dim: int = 0) -> Box:
    return Box(torch.cat([p.lower for p in parts], dim), torch.cat([p.upper for p in parts], dim))


def _hull_of_corners(corners: list[Tensor]) -> Box:
    stacked = torch.stack(corners)
    return Box(next_down(stacked.amin(0)), next_up(stacked.amax(0)))
