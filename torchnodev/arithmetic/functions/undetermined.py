"""The row of a value that is 0 above a level, and may be anywhere in [−1, 1] up to it.

Added to a formula that fails near a point, it lets the bounds hold whatever is true there.
"""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import piecewise
from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.ranges import constant
from torchnodev.arithmetic.functions.row import Row
from torchnodev.arithmetic.rounding import Box, add_up


def undetermined(level: float) -> Row:
    def around_zero(box: Box, size: float) -> Box:
        upper = constant(0.0, box).lower
        upper = upper.masked_fill((box.lower <= level) & ~upper.isnan(), size)
        return Box(-upper, upper)

    def relax(box: Box) -> Relaxation:
        radius = around_zero(box, 1.0).upper
        return Relaxation(radius * 0, radius * 0, radius)

    def band(box: Box, slope: Tensor) -> Relaxation:
        of_zero = piecewise.clamp(0.0, 0.0).band
        assert of_zero is not None
        _, offset, radius = of_zero(box, slope)
        return Relaxation(slope, offset, add_up(radius, around_zero(box, 1.0).upper))

    return Row(
        torch.zeros_like,
        lambda box: around_zero(box, 1.0),
        lambda box: around_zero(box, math.inf),
        relax,
        band=band,
    )
