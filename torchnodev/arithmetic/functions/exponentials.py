"""Exponentials and logarithms, and the activations that are made of them."""

import math
from fractions import Fraction
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from torchnodev.arithmetic.functions.accuracy import ABSOLUTE_ALLOWANCE, allowance, widen
from torchnodev.arithmetic.functions.chords import chord
from torchnodev.arithmetic.functions.lines import Relaxation, enclose
from torchnodev.arithmetic.functions.ranges import Function, Range, constant, hull, union
from torchnodev.arithmetic.functions.saturating import SIGMOID_BOUND, SIGMOID_STRIP
from torchnodev.arithmetic.functions.table import Analytic, Row, require_moderate, tabled
from torchnodev.arithmetic.rounding import TINY, Box, is_rigorous
from torchnodev.errors import UnsupportedModelError

_POSITIVE = (0.0, math.inf)
# Beyond this, log(1 + e^x) is x to within a hundredth of a rounding.
_LINEAR_FROM = 40.0


def _exponential(function: Function, floor: float) -> Row:
    def relax(box: Box) -> Relaxation:
        slope = chord(function, box, box.lower.abs() + 1).clamp_min(0.0)
        return enclose(function, box, slope, (slope.detach().log(),))

    def analytic(box: Box) -> Analytic:
        return Analytic(3.0, (box.upper + 3).exp())

    values = Range(function, image=(floor, math.inf))
    return Row(function, values, Range(torch.exp, image=_POSITIVE), relax, analytic=analytic)


@tabled
def exp() -> Row:
    return _exponential(torch.exp, 0.0)


@tabled
def expm1() -> Row:
    return _exponential(torch.expm1, -1.0)


def _logarithm(function: Function, pole: float) -> Row:
    def relax(box: Box) -> Relaxation:
        # The distance to the pole, but enough to reach another float.
        scale = None if pole == 0 else box.lower - pole + 2.0**-26
        return band(box, chord(function, box, scale).clamp_min(0.0))

    def band(box: Box, slope: Tensor) -> Relaxation:
        return enclose(function, box, slope, (slope.detach().reciprocal() + pole,))

    def analytic(box: Box) -> Analytic:
        # |log(1 + w)| ≤ −log(1 − |w|).
        return Analytic(0.8 * (box.lower - pole), 1.61)

    slopes = Range(lambda x: (x - pole).reciprocal(), image=_POSITIVE)
    return Row(
        function, Range(function), slopes, relax, lambda box: box.lower > pole, analytic, band
    )


@tabled
def log() -> Row:
    return _logarithm(torch.log, 0.0)


@tabled
def log1p() -> Row:
    return _logarithm(torch.log1p, -1.0)


def _softplus(beta: float) -> Row:
    """log(1 + e^(beta·x)) / beta."""
    function = partial(functional.softplus, beta=beta, threshold=_LINEAR_FROM)
    absolute = ABSOLUTE_ALLOWANCE / abs(beta)

    def relax(box: Box) -> Relaxation:
        slope = chord(function, box, box.lower.abs() + 1 / abs(beta)).clamp(0.0, 1.0)
        return enclose(function, box, slope, (slope.detach().logit() / beta,), absolute)

    values = Range(function, image=_POSITIVE if beta > 0 else (-math.inf, 0.0), absolute=absolute)
    slopes = Range(lambda x: (x * beta).sigmoid(), image=(0.0, 1.0), absolute=ABSOLUTE_ALLOWANCE)
    radius = SIGMOID_STRIP / abs(beta)  # Its derivative is a sigmoid.
    analytic = Analytic(radius, SIGMOID_BOUND * radius, absolute)
    return Row(function, values, slopes, relax, analytic=lambda box: analytic)


@tabled
def softplus() -> Row:
    return _softplus(1.0)


@tabled
def thresholded_softplus(beta: float, threshold: float) -> Row:
    """Softplus up to beta·x = threshold, and x beyond. Where the two meet, it jumps down."""
    require_moderate("softplus with beta", beta)
    smooth = _softplus(beta)
    # The jump lies between these two, whether or not beta·x is rounded.
    jump = threshold / beta
    error = 0.0 if math.isinf(jump) else 4 * math.ulp(jump) + TINY
    before, after = jump - error, jump + error

    def sides(box: Box) -> tuple[tuple[Box, Tensor], tuple[Box, Tensor]]:
        """The curved and the straight part of the box, each with a mask of where it is empty."""
        lower, upper = hull(*box)
        left = Box(lower, upper.clamp_max(after).maximum(lower)), lower > after
        right = Box(lower.clamp_min(before).minimum(upper), upper), upper < before
        return (left, right) if beta > 0 else (right, left)

    def values(box: Box) -> Box:
        (curved, all_straight), straight = sides(box)
        return union((smooth.range(curved), all_straight), straight)

    def slopes(box: Box) -> Box:
        (curved, all_straight), (_, all_curved) = sides(box)
        parts = (smooth.derivative_range(curved), all_straight), (constant(1.0, box), all_curved)
        lower, upper = union(*parts)
        # Across the jump, difference quotients have no lower bound.
        return Box(
            lower.masked_fill((box.lower <= after) & (box.upper >= before), -math.inf), upper
        )

    def relax(box: Box) -> Relaxation:
        (_, all_straight), (straight, all_curved) = sides(box)
        slope, offset, radius = smooth.relax(box)
        # x − softplus(x) = −softplus(−x) is largest in magnitude at the straight part's inner end.
        inner = straight.lower if beta > 0 else straight.upper
        half_drop = smooth.evaluate(-inner).masked_fill(all_curved, 0.0) / 2
        offset, radius = offset - half_drop, radius + half_drop.abs()
        if is_rigorous(radius):
            radius = radius + allowance(offset.abs() + radius, ABSOLUTE_ALLOWANCE / abs(beta))
        zero = torch.zeros_like(slope)
        return Relaxation(zero + 1, zero, zero).where(
            all_straight, Relaxation(slope, offset, radius)
        )

    def analytic(box: Box) -> Analytic:
        assert smooth.analytic is not None
        # The straight part has the slope 1, so it keeps within the same bound.
        radius, bound, absolute = smooth.analytic(box)
        jumps = (box.lower <= after) & (box.upper >= before)
        return Analytic(radius, box.lower.new_tensor(bound).masked_fill(jumps, math.nan), absolute)

    evaluate = partial(functional.softplus, beta=beta, threshold=threshold)
    return Row(evaluate, values, slopes, relax, analytic=analytic)


@tabled
def elu(alpha: float, scale: float, input_scale: float) -> Row:
    """scale·x for x > 0, and alpha·scale·(e^(input_scale·x) − 1) below."""
    if input_scale <= 0:
        raise UnsupportedModelError(
            f"ELU has the input scale {input_scale}. Use a positive one (for CELU, alpha > 0)."
        )
    for name, value in ("alpha", alpha), ("scale", scale), ("input scale", input_scale):
        require_moderate(f"ELU with the {name}", value or 1.0)
    depth = alpha * scale
    left_slope = depth * input_scale
    absolute = ABSOLUTE_ALLOWANCE * abs(depth) + TINY

    def function(x: Tensor) -> Tensor:
        return torch.ops.aten.elu.default(x, alpha, scale, input_scale)

    def slopes(box: Box) -> Box:
        lower, upper = hull(*box)
        left = hull(*(left_slope * (end.clamp_max(0.0) * input_scale).exp() for end in box))
        left = widen(left, absolute=ABSOLUTE_ALLOWANCE * abs(left_slope))
        return union((left, lower > 0), (constant(scale, box), upper < 0))

    def relax(box: Box) -> Relaxation:
        slope = chord(function, box, box.lower.abs() + 1 / input_scale)
        # In logarithms, against underflow. If the signs differ, this is only a spare candidate.
        point = (slope.detach().abs().log() - math.log(abs(left_slope) or 1.0)) / input_scale
        return enclose(function, box, slope, (point, torch.zeros_like(point)), absolute)

    def analytic(box: Box) -> Analytic:
        radius = 3 / input_scale
        bound = torch.full_like(box.lower, math.nan).masked_fill(box.upper <= 0, 20.1 * abs(depth))
        return Analytic(radius, bound.masked_fill(box.lower >= 0, abs(scale) * radius), absolute)

    if Fraction(alpha) * Fraction(scale) != depth:
        depth = math.nextafter(depth, depth * math.inf)
    limits = -depth, 0.0, scale * math.inf if scale else 0.0
    values = Range(function, (0.0,) if alpha < 0 else (), (min(limits), max(limits)), absolute)
    return Row(function, values, slopes, relax, analytic=analytic)
