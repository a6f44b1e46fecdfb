"""Bounded, rising functions that are symmetric about their one inflection, at 0."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.accuracy import ABSOLUTE_ALLOWANCE
from torchnodev.arithmetic.functions.lines import Relaxation, chord, enclose, fold
from torchnodev.arithmetic.functions.ranges import Function, Range
from torchnodev.arithmetic.functions.row import Row
from torchnodev.arithmetic.rounding import Box


def _saturating(
    function: Function,
    image: tuple[float, float],
    derivative: Function,
    steepest: float,
    tangent_point: Function,
    touch: Function,
) -> Row:
    """`tangent_point` inverts the derivative on x ≥ 0. For `touch`, see `fold`."""
    # The allowance relative to |f|, which the image bounds, becomes an absolute one.
    absolute = ABSOLUTE_ALLOWANCE * image[1]

    def relax(box: Box) -> Relaxation:
        folded = fold(box, touch)
        slope = chord(function, folded, folded.upper + 1).clamp(0.0, steepest)
        point = tangent_point(slope.detach())
        return enclose(function, box, slope, (point, -point), absolute, slope * folded.upper)

    slopes = Range(derivative, (0.0,), (0.0, steepest), ABSOLUTE_ALLOWANCE)
    return Row(function, Range(function, image=image), slopes, relax)


def _bell(x: Tensor) -> Tensor:
    """The sigmoid's derivative."""
    return x.sigmoid() * (-x).sigmoid()


def tanh() -> Row:
    return _saturating(
        torch.tanh,
        image=(-1.0, 1.0),
        derivative=lambda x: 1 - x.tanh().square(),
        steepest=1.0,
        tangent_point=lambda slope: slope.rsqrt().acosh(),
        touch=lambda end: end.asinh() * -0.5,
    )


def sigmoid() -> Row:
    return _saturating(
        torch.sigmoid,
        image=(0.0, 1.0),
        derivative=_bell,
        steepest=0.25,
        tangent_point=lambda slope: 2 * (slope.rsqrt() / 2).acosh(),
        touch=lambda end: -(end / 2).asinh(),
    )


def atan() -> Row:
    limit = math.nextafter(math.pi / 2, math.inf)
    return _saturating(
        torch.atan,
        image=(-limit, limit),
        derivative=lambda x: (1 + x * x).reciprocal(),
        steepest=1.0,
        tangent_point=lambda slope: (1 - slope).sqrt() * slope.rsqrt(),
        touch=lambda end: -end * (4 + 2 * end).rsqrt(),
    )


def erf() -> Row:
    steepest = math.nextafter(2 / math.sqrt(math.pi), math.inf)
    return _saturating(
        torch.erf,
        image=(-1.0, 1.0),
        derivative=lambda x: steepest * (-x * x).exp(),
        steepest=steepest,
        tangent_point=lambda slope: (slope / steepest).log().abs().sqrt(),
        touch=lambda end: end.asinh() * -0.5,
    )
