"""Time in a flow is counted in whole ticks, so that its windows tile the span exactly."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY

TICKS = 2**44  # Of a whole flow.
MOST_WINDOWS = 8192
_SPARE_TRIES = 256  # A cell may fall this far behind the rate of `MOST_WINDOWS` a flow.


def window_length(now: Tensor, wanted: Tensor) -> Tensor:
    """A whole length near the wanted one, such that equal windows fill what is left."""
    left = TICKS - now
    windows = (left / wanted.nan_to_num().clamp(min=1) - 0.1).ceil().clamp(min=1).long()
    return (left + windows - 1) // windows


def have_stopped(now: Tensor, wanted: Tensor, tries: int) -> Tensor:
    """Which cells are at the end, or without hope of getting there.

    Windows that shrink against the time gone by mean a blow-up. Many short ones mean a field that
    is too stiff for its horizon. So every flow ends, whatever lengths are wanted.
    """
    can_finish = now.double() * MOST_WINDOWS >= float(TICKS * (tries - _SPARE_TRIES))
    return (now == TICKS) | ~(can_finish & (wanted > now.double() / 2**22 + 1))


def half_step(length: Tensor, steps: int, duration: float) -> Tensor:
    """Half a step of each window, in time: (cells, 1, 1)."""
    assert steps > 0 and steps.bit_count() == 1, "the division by the steps must be exact"
    half = (length.to(torch.float64) / (2 * TICKS * steps) * duration)[:, None, None]
    return half.masked_fill(half < TINY, math.nan)  # It may have lost digits to underflow.
