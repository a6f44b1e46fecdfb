"""The sign, from which every other jump is built.

At 0 its bounds hold every value in [−1, 1]. So they hold whichever side a tie is given to, and in
a field they hold every mixture of both sides, with which a solution slides along the jump.
"""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.accuracy import allowance
from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.ranges import constant
from torchnodev.arithmetic.functions.row import Row
from torchnodev.arithmetic.rounding import Box, is_rigorous


def _range(box: Box) -> Box:
    one = constant(1.0, box).lower
    return Box(one.where(box.lower > 0, -one), one.where(box.upper >= 0, -one))


def _derivative_range(box: Box) -> Box:
    zero = constant(0.0, box).lower
    return Box(zero, zero.masked_fill((box.lower <= 0) & (box.upper >= 0), math.inf))


def _relax(box: Box) -> Relaxation:
    """No band is narrower than the jump, so the level one is as good as any."""
    lower, upper = _range(box)
    return Relaxation(lower * 0, (lower + upper) / 2, (upper - lower) / 2)


def _band(box: Box, slope: Tensor) -> Relaxation:
    """The gap is extreme at an end of the box, or on either side of the jump."""
    lower, upper = _range(box)
    jump = box.lower.clamp_min(0).minimum(box.upper)
    points = torch.stack([box.lower, jump, jump, box.upper])
    gaps = torch.stack([lower, lower, upper, upper]) - slope * points
    least, most = gaps.amin(0), gaps.amax(0)
    radius = (most - least) / 2
    if is_rigorous(slope):
        radius = radius + allowance(1 + slope.abs() * box.magnitude()).masked_fill(slope == 0, 0)
    return Relaxation(slope, (least + most) / 2, radius)


def _sign(x: Tensor) -> Tensor:
    """Torch's own gives 0 for NaN, which would hide a value that does not exist."""
    return x.sign().masked_fill(x.isnan(), math.nan)


def sign() -> Row:
    return Row(_sign, _range, _derivative_range, _relax, band=_band)
