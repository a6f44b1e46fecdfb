"""Piecewise linear functions. On a box within one piece their relaxation is exact."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchnodev.arithmetic.functions.chords import chord
from torchnodev.arithmetic.functions.lines import Relaxation, enclose
from torchnodev.arithmetic.functions.ranges import Function, Range, constant, hull, union
from torchnodev.arithmetic.functions.table import Row, tabled
from torchnodev.arithmetic.rounding import TINY, Box, gamma, is_rigorous
from torchnodev.errors import UnsupportedModelError


class _Piece(NamedTuple):
    start: float
    end: float
    slope: float
    offset: float = 0.0


def _slopes(pieces: list[_Piece], box: Box) -> Box:
    """The hull of the slopes of all pieces that the box touches."""
    box, zero = hull(*box), constant(0.0, box).lower
    parts = []
    for piece in pieces:
        slope = zero + piece.slope
        parts.append((Box(slope, slope), (box.upper < piece.start) | (box.lower > piece.end)))
    return union(*parts)


def _relax(function: Function, pieces: list[_Piece], box: Box, slope: Tensor) -> Relaxation:
    kinks = [torch.full_like(slope, piece.start) for piece in pieces[1:]]
    line, zero = enclose(function, box, slope, kinks), torch.zeros_like(slope)
    for piece in pieces:
        within = (box.lower >= piece.start) & (box.upper <= piece.end)
        line = Relaxation(zero + piece.slope, zero + piece.offset, zero).where(within, line)
    return line


def _band(function: Function, pieces: list[_Piece], box: Box, slope: Tensor) -> Relaxation:
    kinks = [torch.full_like(slope, piece.start) for piece in pieces[1:]]
    _, offset, radius = enclose(function, box, slope, kinks)
    for piece in pieces:
        exact = (box.lower >= piece.start) & (box.upper <= piece.end) & (slope == piece.slope)
        offset, radius = offset.masked_fill(exact, piece.offset), radius.masked_fill(exact, 0.0)
    return Relaxation(slope, offset, radius)


def _hinge(function: Function, left_slope: float, bounds: Callable[[Box], Box]) -> Row:
    """The row of a function that is x for x ≥ 0, and `left_slope`·x below."""
    pieces = [_Piece(-math.inf, 0.0, left_slope), _Piece(0.0, math.inf, 1.0)]

    def relax(box: Box) -> Relaxation:
        return _relax(function, pieces, box, chord(function, box))

    band = partial(_band, function, pieces)
    return Row(function, bounds, partial(_slopes, pieces), relax, band=band)


def _relu_range(box: Box) -> Box:
    lower, upper = box.lower.relu(), box.upper.relu()
    return hull(lower, upper) if is_rigorous(lower) else Box(lower, upper)


def _relax_relu(box: Box) -> Relaxation:
    above, below = box.upper.relu(), (-box.lower).relu()
    width = above + below
    slope = above / width.masked_fill(width.logical_not(), 1.0)
    # The gap is 0 at the kink and greatest at an end. The ends differ only by the slope's rounding.
    height = slope * below
    if is_rigorous(slope):
        height = torch.maximum(height, (1 - slope) * above)
        # Covers underflow, and vanishes unless the kink is strictly inside.
        floor = torch.minimum(above, below).clamp_max(TINY)
        half = torch.add(floor, height, alpha=0.5 + gamma(4))
    else:
        half = height / 2
    return Relaxation(slope, half, half.clone())


@tabled
def relu() -> Row:
    return _hinge(torch.relu, 0.0, _relu_range)._replace(relax=_relax_relu)


@tabled
def abs_() -> Row:
    return _hinge(torch.abs, -1.0, Range(torch.abs, turns=(0.0,), exact=True))


@tabled
def leaky_relu(slope: float) -> Row:
    if math.isinf(slope):
        raise UnsupportedModelError(f"leaky_relu has the slope {slope}. Use a finite one.")
    if slope == 0:
        return relu()
    function = partial(functional.leaky_relu, negative_slope=slope)
    bounds = Range(function) if slope > 0 else Range(function, (0.0,), image=(0.0, math.inf))
    return _hinge(function, slope, bounds)


@tabled
def clamp(low: float, high: float) -> Row:
    low = min(low, high)  # As in torch, the upper limit wins.
    if low == math.inf or high == -math.inf:
        raise UnsupportedModelError(f"clamp to [{low}, {high}] is infinite. Use finite limits.")
    pieces = [_Piece(-math.inf, low, 0.0, low), _Piece(low, high, 1.0)]
    pieces = [p for p in [*pieces, _Piece(high, math.inf, 0.0, high)] if p.start < p.end]

    def function(x: Tensor) -> Tensor:
        return x.clamp(low, high)

    def relax(box: Box) -> Relaxation:
        slope = chord(function, box)
        if len(pieces) == 3:
            # Across both kinks, the best line is parallel to that from the far end to the far kink.
            across = (box.lower < low) & (box.upper > high)
            run = torch.maximum(box.upper - low, high - box.lower)
            slope = torch.where(across, (high - low) / run, slope)
        return _relax(function, pieces, box, slope)

    band = partial(_band, function, pieces)
    return Row(function, Range(function, exact=True), partial(_slopes, pieces), relax, band=band)
