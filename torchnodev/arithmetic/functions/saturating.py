"""Bounded, rising functions that are symmetric about their one inflection, at 0."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.accuracy import ABSOLUTE_ALLOWANCE
from torchnodev.arithmetic.functions.chords import best_span, chord
from torchnodev.arithmetic.functions.lines import Relaxation, enclose
from torchnodev.arithmetic.functions.ranges import Function, Range, distance_to_zero, hull
from torchnodev.arithmetic.functions.table import Analytic, Row, tabled
from torchnodev.arithmetic.rounding import Box, is_rigorous

# |tanh(x + iy)| ≤ max(1, |tan y|), so it is below the bound up to this far from the real axis.
_TANH_STRIP, _TANH_BOUND = 1.25, 3.02
SIGMOID_STRIP, SIGMOID_BOUND = 2 * _TANH_STRIP, (1 + _TANH_BOUND) / 2


def _saturating(
    function: Function,
    image: tuple[float, float],
    derivative: Function,
    steepest: float,
    tangent_point: Function,
    contact: Function,
    analytic: Callable[[Box], Analytic],
) -> Row:
    """`tangent_point` inverts the derivative on x ≥ 0. For `contact`, see `best_span`."""
    # The allowance relative to |f|, which the image bounds, becomes an absolute one.
    absolute = ABSOLUTE_ALLOWANCE * image[1]

    def relax(box: Box) -> Relaxation:
        magnitude = box.magnitude()
        slope = chord(function, best_span(box, contact), magnitude + 1).clamp(0.0, steepest)
        point = tangent_point(slope.detach())
        return enclose(function, box, slope, (point, -point), absolute, slope * magnitude)

    slopes = Range(derivative, (0.0,), (0.0, steepest), ABSOLUTE_ALLOWANCE)
    return Row(function, Range(function, image=image), slopes, relax, analytic=analytic)


def _bell(x: Tensor) -> Tensor:
    """The sigmoid's derivative."""
    return x.sigmoid() * (-x).sigmoid()


def _tanh_bound(distance: Tensor) -> Tensor:
    """Where the real part is at least x > 0, |tanh − 1| ≤ 2 / (exp(2x) − 1)."""
    nearest = (distance - _TANH_STRIP).clamp(0.1, 100)
    return (2 / (2 * nearest).expm1()).clamp_max(_TANH_BOUND)


def _atan_analytic(box: Box) -> Analytic:
    # At the distance d from both of ±i, the derivative is at most 1 / d².
    distance = (1 + distance_to_zero(box).square()).sqrt()
    return Analytic(0.8 * distance, 4.01 / distance)


def _erf_analytic(box: Box) -> Analytic:
    # The derivative at x + iy is at most 1.13 exp(y² − x²).
    nearest = (distance_to_zero(box) - 1.5).clamp(0, 10)
    return Analytic(1.5, 16.1 * (-nearest.square()).exp())


@tabled
def tanh() -> Row:
    return _saturating(
        torch.tanh,
        image=(-1.0, 1.0),
        derivative=lambda x: 1 - x.tanh().square(),
        steepest=1.0,
        tangent_point=lambda slope: slope.rsqrt().acosh(),
        contact=lambda end: end.asinh() * -0.5,
        analytic=lambda box: Analytic(_TANH_STRIP, _tanh_bound(distance_to_zero(box))),
    )


@tabled
def sigmoid() -> Row:
    return _saturating(
        torch.sigmoid,
        image=(0.0, 1.0),
        derivative=_bell,
        steepest=0.25,
        tangent_point=lambda slope: 2 * (slope.rsqrt() / 2).acosh(),
        contact=lambda end: -(end / 2).asinh(),
        analytic=lambda box: Analytic(SIGMOID_STRIP, _tanh_bound(distance_to_zero(box) / 2) / 2),
    )


@tabled
def thresholded_sigmoid(threshold: float) -> Row:
    """The derivative of torch's softplus: the sigmoid up to the threshold, and 1 beyond.

    On a box that touches the jump, the bounds hold both of its sides.
    """
    smooth = sigmoid()

    def sides(box: Box) -> tuple[Tensor, Tensor]:
        """Whether all of the box is beyond the jump, and whether it holds the jump."""
        lower, upper = hull(*box)
        return lower > threshold, (lower <= threshold) & (upper >= threshold)

    def values(box: Box) -> Box:
        (beyond, jumps), (lower, upper) = sides(box), smooth.range(box)
        return Box(lower.masked_fill(beyond, 1.0), upper.masked_fill(beyond | jumps, 1.0))

    def slopes(box: Box) -> Box:
        (beyond, jumps), (lower, upper) = sides(box), smooth.derivative_range(box)
        upper = upper.masked_fill(beyond, 0.0).masked_fill(jumps, math.inf)
        return Box(lower.masked_fill(beyond | jumps, 0.0), upper)

    def relax(box: Box) -> Relaxation:
        (beyond, jumps), (slope, offset, radius) = sides(box), smooth.relax(box)
        # It is above the sigmoid by no more than the jump's height.
        half = slope.new_tensor(-threshold).sigmoid() / 2
        spare = ABSOLUTE_ALLOWANCE if is_rigorous(slope) else 0.0
        line = Relaxation(slope, offset + half * jumps, radius + (half + spare) * jumps)
        zero = torch.zeros_like(slope)
        return Relaxation(zero, zero + 1, zero).where(beyond, line)

    def analytic(box: Box) -> Analytic:
        bound = _tanh_bound(distance_to_zero(box) / 2) / 2
        return Analytic(SIGMOID_STRIP, bound.masked_fill(sides(box)[1], math.nan))

    def evaluate(x: Tensor) -> Tensor:
        return x.sigmoid().masked_fill(x > threshold, 1.0)

    return Row(evaluate, values, slopes, relax, analytic=analytic)


@tabled
def atan() -> Row:
    limit = math.nextafter(math.pi / 2, math.inf)
    return _saturating(
        torch.atan,
        image=(-limit, limit),
        derivative=lambda x: (1 + x * x).reciprocal(),
        steepest=1.0,
        tangent_point=lambda slope: (1 - slope).sqrt() * slope.rsqrt(),
        contact=lambda end: -end * (4 + 2 * end).rsqrt(),
        analytic=_atan_analytic,
    )


@tabled
def erf() -> Row:
    steepest = math.nextafter(2 / math.sqrt(math.pi), math.inf)
    return _saturating(
        torch.erf,
        image=(-1.0, 1.0),
        derivative=lambda x: steepest * (-x * x).exp(),
        steepest=steepest,
        tangent_point=lambda slope: (slope / steepest).log().abs().sqrt(),
        contact=lambda end: end.asinh() * -0.5,
        analytic=_erf_analytic,
    )
