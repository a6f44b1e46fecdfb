"""Functions that are constant between their jumps: signs, steps, checks and set-valued terms.

At 0 the sign's bounds hold every value in [−1, 1]. So they hold whichever side a tie is given to,
and in a field they hold every mixture of both sides, with which a solution slides along the jump.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import piecewise
from torchnodev.arithmetic.functions.accuracy import allowance
from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.ranges import Function, constant
from torchnodev.arithmetic.functions.table import Analytic, Row, tabled
from torchnodev.arithmetic.rounding import Box, add_up, is_rigorous

_FAR = 1e100  # The radius of a disc on which a constant is analytic.


def _level(evaluate: Function, values: Callable[[Box], Box], slopes: Callable[[Box], Box]) -> Row:
    """No band is narrower than a jump, so the relaxation is the level line through the range."""

    def relax(box: Box) -> Relaxation:
        # The ends are −1, 0 or 1, so nothing rounds.
        lower, upper = values(box)
        return Relaxation(lower * 0, (lower + upper) / 2, (upper - lower) / 2)

    return Row(evaluate, values, slopes, relax)


def _rising(values: Callable[[Box], Box], box: Box) -> Box:
    """The slopes of a rising function: 0, and any positive one on a box where it jumps."""
    lower, upper = values(box)
    return Box(lower * 0, (lower * 0).masked_fill(upper > lower, math.inf))


def _sign_range(box: Box) -> Box:
    one = constant(1.0, box).lower
    return Box(one.where(box.lower > 0, -one), one.where(box.upper >= 0, -one))


def _sign_band(box: Box, slope: Tensor) -> Relaxation:
    """The gap is extreme at an end of the box, or on either side of the jump."""
    lower, upper = _sign_range(box)
    jump = box.lower.clamp_min(0).minimum(box.upper)
    points = torch.stack([box.lower, jump, jump, box.upper])
    gaps = torch.stack([lower, lower, upper, upper]) - slope * points
    least, most = gaps.amin(0), gaps.amax(0)
    radius = (most - least) / 2
    if is_rigorous(slope):
        radius = radius + allowance(1 + slope.abs() * box.magnitude()).masked_fill(slope == 0, 0)
    return Relaxation(slope, (least + most) / 2, radius)


@tabled
def sign() -> Row:
    def evaluate(x: Tensor) -> Tensor:
        # Torch's own gives 0 for NaN, which would hide a value that does not exist.
        return x.sign().masked_fill(x.isnan(), math.nan)

    return _level(evaluate, _sign_range, partial(_rising, _sign_range))._replace(band=_sign_band)


def _exceeds(x: Tensor, threshold: float, tie: float) -> Tensor:
    return x >= threshold if tie else x > threshold


@tabled
def step(threshold: float, written: float, tie: float) -> Row:
    """0 below the threshold, `tie` at it, and 1 above. It is not for the field of a flow.

    Torch rounds the number that was `written` to the tensor's dtype, which gives `threshold`. The
    bounds hold for both.
    """
    low, high = sorted((threshold, written))

    def evaluate(x: Tensor) -> Tensor:
        # Adding to `constant` keeps a NaN, which stands for a value that does not exist.
        return constant(0.0, Box(x, x)).lower + _exceeds(x, threshold, tie)

    def values(box: Box) -> Box:
        zero = constant(0.0, box).lower
        return Box(zero + _exceeds(box.lower, high, tie), zero + _exceeds(box.upper, low, tie))

    return _level(evaluate, values, partial(_rising, values))


@tabled
def set_valued_step(tie: float) -> Row:
    """(1 + sign x) / 2, so that its bounds hold all of [0, 1] at 0. Its value there is `tie`."""

    def values(box: Box) -> Box:
        return Box(*((1 + end) / 2 for end in _sign_range(box)))

    def band(box: Box, slope: Tensor) -> Relaxation:
        # The sign's radius has room for the rounding of this sum, which is exact at the slope 0.
        _, offset, radius = _sign_band(box, 2 * slope)
        return Relaxation(slope, (1 + offset) / 2, radius / 2)

    return _level(step(0, 0, tie).evaluate, values, partial(_rising, values))._replace(band=band)


@tabled
def check(low: float, high: float) -> Row:
    """0 from `low` to `high`, and undefined elsewhere. So a sum with it has a bound only there."""

    def domain(box: Box) -> Tensor:
        return (box.lower.double() >= low) & (box.upper.double() <= high)

    def evaluate(x: Tensor) -> Tensor:
        return torch.zeros_like(x).where(domain(Box(x, x)), math.nan)

    def analytic(box: Box) -> Analytic:
        one = constant(1.0, box).lower
        return Analytic(_FAR * one, 0 * one)

    zero = partial(constant, 0.0)
    return _level(evaluate, zero, zero)._replace(domain=domain, analytic=analytic)


@tabled
def undetermined(level: float) -> Row:
    """0 above the level, and anywhere in [−1, 1] up to it.

    Added to a formula that fails near a point, it lets the bounds hold whatever is true there.
    """

    def around_zero(size: float, box: Box) -> Box:
        upper = constant(0.0, box).lower
        upper = upper.masked_fill((box.lower <= level) & ~upper.isnan(), size)
        return Box(-upper, upper)

    def band(box: Box, slope: Tensor) -> Relaxation:
        of_zero = piecewise.clamp(0.0, 0.0).band
        assert of_zero is not None
        _, offset, radius = of_zero(box, slope)
        return Relaxation(slope, offset, add_up(radius, values(box).upper))

    values, slopes = partial(around_zero, 1.0), partial(around_zero, math.inf)
    return _level(torch.zeros_like, values, slopes)._replace(band=band)


@tabled
def disturbance() -> Row:
    """Anywhere in [−1, 1], whatever its argument.

    Its bounds hold for each such value, and so for a signal that takes another at every instant. A
    method that evaluates it at points sees only 0, and must refuse it.
    """

    def values(box: Box) -> Box:
        one = constant(1.0, box).lower
        return Box(-one, one)

    def band(box: Box, slope: Tensor) -> Relaxation:
        # Only a level line has a band.
        zero = constant(0.0, box).lower
        return Relaxation(slope, zero, (zero + 1).where(slope == 0, math.nan))

    # With `band`, flows relax it by a line, and never interpolate its values.
    return _level(torch.zeros_like, values, partial(constant, 0.0))._replace(band=band)
