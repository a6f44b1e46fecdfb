"""Powers, roots and the reciprocal."""

import math
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import piecewise
from torchnodev.arithmetic.functions.accuracy import RELATIVE_ALLOWANCE, allowance
from torchnodev.arithmetic.functions.chords import power_slope, signed_root_slope
from torchnodev.arithmetic.functions.lines import Relaxation, enclose
from torchnodev.arithmetic.functions.ranges import Function, Range, distance_to_zero
from torchnodev.arithmetic.functions.table import Analytic, Row, require_moderate, tabled
from torchnodev.arithmetic.rounding import Box, gamma, is_rigorous
from torchnodev.errors import UnsupportedModelError


def _monomial(factor: float, exponent: float) -> Function:
    """factor·x^exponent, with the gradient 0 at x = 0 where the true one is infinite."""

    def plain(x: Tensor) -> Tensor:
        return x.pow(exponent) if factor == 1 else x.pow(exponent) * factor

    def guarded(x: Tensor) -> Tensor:
        zero, limit = x == 0, 0.0 if exponent > 0 else factor * math.inf
        return plain(x.masked_fill(zero, 1.0)).masked_fill(zero, limit)

    return plain if exponent.is_integer() or exponent > 1 else guarded


def _range(factor: float, exponent: float, relative: float = RELATIVE_ALLOWANCE) -> Range:
    function = _monomial(factor, exponent)
    if exponent % 2 == 1:
        return Range(function, relative=relative)
    turns = (0.0,) if exponent > 0 and exponent % 2 == 0 else ()
    image = (0.0, math.inf) if factor > 0 else (-math.inf, 0.0)
    return Range(function, turns, image, relative=relative)


def _tangent_point(exponent: float, slope: Tensor) -> Tensor:
    """|p| x^(p − 1) = |slope|, solved in logarithms so that nothing underflows on the way."""
    return ((slope.detach().abs().log() - math.log(abs(exponent))) / (exponent - 1)).exp()


def _relax_square(box: Box) -> Relaxation:
    # x² − (l + u) x = (x − l)(x − u) − l u, and that product spans [−width²/4, 0].
    slope, width = box.lower + box.upper, box.upper - box.lower
    radius = width * width / 8
    offset = torch.addcmul(radius, box.lower, box.upper).neg()
    if is_rigorous(slope):
        # Each term, the slope's times x included, is at most 2 (l² + u²).
        radius = radius + allowance(torch.addcmul(box.lower * box.lower, box.upper, box.upper))
    return Relaxation(slope, offset, radius)


def _relax_reciprocal(box: Box) -> Relaxation:
    steepness = box.lower.reciprocal() / box.upper
    point = steepness.detach().rsqrt().copysign(box.lower.detach())
    return enclose(torch.reciprocal, box, -steepness, (point,))


def _analytic(exponent: float, box: Box) -> Analytic:
    """|z^p| = |z|^p. The disc is small enough for that to stay moderate, and off a pole or cut."""
    if exponent > 0 and exponent.is_integer():
        # With no length of its own, it offers discs of several sizes.
        sizes = box.lower.new_tensor([1, 8, 64, 512]).view(-1, *[1] * box.lower.ndim)
        radius = box.magnitude() * sizes * min(4, 6 / exponent)
    else:
        radius = distance_to_zero(box) * min(0.7, 3 / abs(exponent))
    farthest = box.magnitude() + radius if exponent > 0 else distance_to_zero(box) - radius
    return Analytic(radius, farthest.pow(exponent))


def _excludes_zero(box: Box) -> Tensor:
    return (box.lower > 0) | (box.upper < 0)


@tabled
def power(exponent: float) -> Row:
    def evaluate(x: Tensor) -> Tensor:
        return x.pow(exponent)

    if exponent in (0, 1):
        limits = (-math.inf, math.inf) if exponent else (1.0, 1.0)
        return piecewise.clamp(*limits)._replace(evaluate=evaluate)
    require_moderate("a power with the exponent", exponent, limit=2.0**20)
    function, whole = _monomial(1.0, exponent), exponent.is_integer()

    def relax(box: Box) -> Relaxation:
        return band(box, power_slope(function, exponent, box))

    def band(box: Box, slope: Tensor) -> Relaxation:
        point = _tangent_point(exponent, slope)
        return enclose(function, box, slope, (point, -point) if whole else (point,))

    def domain(box: Box) -> Tensor:
        if whole:
            return _excludes_zero(box)
        return box.lower > 0 if exponent < 0 else box.lower >= 0

    # Rounding p − 1 changes x^(p − 1) by |log x^(p − 1)| roundings: under 750 for any float.
    relative = RELATIVE_ALLOWANCE + (0.0 if whole else gamma(750))
    return Row(
        evaluate,
        _range(1.0, exponent),
        _range(exponent, exponent - 1, relative),
        {2.0: _relax_square, -1.0: _relax_reciprocal}.get(exponent, relax),
        None if whole and exponent > 0 else domain,
        partial(_analytic, exponent),
        band,
    )


@tabled
def signed_root(exponent: float) -> Row:
    """sign(x) · |x|^p, for p between 0 and 1."""
    if not 0 < exponent < 1:
        raise UnsupportedModelError(f"A root has the exponent {exponent}. Use one in (0, 1).")
    root, positive = _monomial(1.0, exponent), power(exponent)

    def function(x: Tensor) -> Tensor:
        return root(x.abs()) * x.sign()

    def relax(box: Box) -> Relaxation:
        return band(box, signed_root_slope(function, exponent, box))

    def band(box: Box, slope: Tensor) -> Relaxation:
        point = _tangent_point(exponent, slope)
        return enclose(function, box, slope, (point, -point))

    def analytic(box: Box) -> Analytic:
        return _analytic(exponent, Box(*(e.where(_excludes_zero(box), math.nan) for e in box)))

    def slopes(box: Box) -> Box:
        return positive.derivative_range(Box(distance_to_zero(box), box.magnitude()))

    return Row(function, Range(function), slopes, relax, None, analytic, band)


@tabled
def sqrt() -> Row:
    return power(0.5)._replace(evaluate=torch.sqrt)


@tabled
def reciprocal() -> Row:
    return power(-1.0)._replace(evaluate=torch.reciprocal)
