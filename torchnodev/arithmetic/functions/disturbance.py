"""The row of a value that may be anywhere in [−1, 1], whatever its argument.

Its bounds hold for each such value, and so for a signal that takes another at every instant. A
method that evaluates it at points sees only 0, and must refuse it.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.ranges import constant
from torchnodev.arithmetic.functions.row import Row
from torchnodev.arithmetic.rounding import Box


def _range(box: Box) -> Box:
    one = constant(1.0, box).lower
    return Box(-one, one)


def _relax(box: Box) -> Relaxation:
    zero = constant(0.0, box).lower
    return Relaxation(zero, zero, zero + 1)


def _band(box: Box, slope: Tensor) -> Relaxation:
    """Only a level line has a band."""
    _, offset, radius = _relax(box)
    return Relaxation(slope, offset, radius.where(slope == 0, torch.nan))


def disturbance() -> Row:
    # With `band`, flows relax it by a line, and never interpolate its values.
    return Row(torch.zeros_like, _range, lambda box: constant(0.0, box), _relax, band=_band)
