"""Enclosing a function between two parallel lines.

Any slope is sound, so `chords` may propose it. Given the slope, the gap f(x) − slope·x is extreme
at an end of the box, at a kink, or at a *tangent point*, where f' = slope. The gap is flat at a
tangent point. So rounding that point costs only the product of two rounding errors, which the
allowance covers, and detaching it leaves the gradient as it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.accuracy import allowance
from torchnodev.arithmetic.functions.ranges import Function, nearest
from torchnodev.arithmetic.rounding import TINY, Box, is_rigorous


class Relaxation(NamedTuple):
    """|f(x) − slope·x − offset| ≤ radius for every x in the box, in real arithmetic."""

    slope: Tensor
    offset: Tensor
    radius: Tensor

    def where(self, mask: Tensor, other: "Relaxation") -> "Relaxation":
        """This line where the mask holds, and the other elsewhere."""
        return Relaxation(*(a.where(mask, b) for a, b in zip(self, other, strict=True)))


def shortest_chord(values: Tensor) -> float:
    """The relative length below which a chord's slope would be mostly rounding error."""
    return 2.0**-24 if is_rigorous(values) else 2 * torch.finfo(values.dtype).eps ** 0.5


def enclose(
    function: Function,
    box: Box,
    slope: Tensor,
    points: Sequence[Tensor],
    absolute: float = TINY,
    size: Tensor | None = None,
) -> Relaxation:
    """The narrowest band of this slope, given all kinks and tangent points, in the box or not.

    The allowance for rounding is relative to `size`, by default the largest |f(x)| + |slope·x|.
    """
    candidates = nearest(torch.stack([*box, *points]), box)
    values = function(candidates)
    gaps = torch.addcmul(values, slope, candidates, value=-1)
    least = gaps.amin(0)
    width = gaps.amax(0) - least
    offset = torch.add(least, width, alpha=0.5)
    if not is_rigorous(slope):
        return Relaxation(slope, offset, width / 2)
    if size is None:
        size = torch.addcmul(values.abs(), slope.abs(), candidates.abs()).amax(0)
    return Relaxation(slope, offset, torch.add(allowance(size, absolute), width, alpha=0.5))
