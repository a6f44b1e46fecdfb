"""Steps from 0 to 1, which stand for comparisons, and the check that stands for a branch."""

import math
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.jumps import sign
from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.ranges import constant
from torchnodev.arithmetic.functions.row import Analytic, Row
from torchnodev.arithmetic.rounding import Box

_FAR = 1e100  # The radius of a disc on which a constant is analytic.


def _exceeds(x: Tensor, threshold: float, tie: float) -> Tensor:
    return x >= threshold if tie else x > threshold


def _value(threshold: float, tie: float, x: Tensor) -> Tensor:
    """NaN stays, since it stands for a value that does not exist."""
    return constant(0.0, Box(x, x)).lower + _exceeds(x, threshold, tie)


def _level_line(values: Box) -> Relaxation:
    lower, upper = values
    return Relaxation(lower * 0, (lower + upper) / 2, (upper - lower) / 2)


def step(threshold: float, written: float, tie: float) -> Row:
    """0 below the threshold, `tie` at it, and 1 above. It is not for the field of a flow.

    Torch rounds the number that was `written` to the tensor's dtype, which gives `threshold`. The
    bounds hold for both.
    """
    low, high = sorted((threshold, written))

    def bounds(box: Box) -> Box:
        zero = constant(0.0, box).lower
        return Box(zero + _exceeds(box.lower, high, tie), zero + _exceeds(box.upper, low, tie))

    def slopes(box: Box) -> Box:
        lower, upper = bounds(box)
        return Box(lower * 0, (lower * 0).masked_fill(upper > lower, math.inf))

    return Row(partial(_value, threshold, tie), bounds, slopes, lambda b: _level_line(bounds(b)))


def set_valued_step(tie: float) -> Row:
    """(1 + sign x) / 2, so that its bounds hold all of [0, 1] at 0. Its value there is `tie`."""
    row = sign()

    def bounds(box: Box) -> Box:
        return Box(*((1 + end) / 2 for end in row.range(box)))

    def band(box: Box, slope: Tensor) -> Relaxation:
        assert row.band is not None
        # The sign's radius has room for the rounding of this sum, which is exact at the slope 0.
        _, offset, radius = row.band(box, 2 * slope)
        return Relaxation(slope, (1 + offset) / 2, radius / 2)

    return row._replace(
        evaluate=partial(_value, 0.0, tie),
        range=bounds,
        relax=lambda box: _level_line(bounds(box)),
        band=band,
    )


def check(low: float, high: float) -> Row:
    """0 from `low` to `high`, and undefined elsewhere. So a sum with it has a bound only there."""

    def domain(box: Box) -> Tensor:
        lower, upper = (end.double() for end in box)
        return (lower >= low) & (upper <= high)

    def evaluate(x: Tensor) -> Tensor:
        return torch.zeros_like(x).where(domain(Box(x, x)), math.nan)

    def analytic(box: Box) -> Analytic:
        one = constant(1.0, box).lower
        return Analytic(_FAR * one, 0 * one)

    zero = partial(constant, 0.0)
    return Row(evaluate, zero, zero, lambda box: _level_line(zero(box)), domain, analytic)
