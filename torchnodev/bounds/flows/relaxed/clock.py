"""Where each cell is in a flow. Clocks count whole ticks, so that windows tile the span exactly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY

TICKS = 2**44  # Of a whole flow.
MOST_WINDOWS = 8192


class Clocks(NamedTuple):
    """One entry a cell. Lengths are in ticks. All but `now` are the step control's to choose."""

    now: Tensor
    wanted: Tensor  # The next window's length.
    ceiling: Tensor  # Keeps windows below a length at which one failed.
    swamping: Tensor  # As of the last window that held.
    is_runaway: Tensor  # Noise swamps the set, and grows faster than the field turns it.

    def length(self) -> Tensor:
        """A whole length near the wanted one, such that equal windows fill what is left."""
        left = TICKS - self.now
        windows = (left / self.wanted.nan_to_num().clamp(min=1) - 0.1).ceil().clamp(min=1).long()
        return (left + windows - 1) // windows

    def past(
        self, length: Tensor, is_closed: Tensor, choice: tuple["Clocks", Tensor]
    ) -> tuple["Clocks", Tensor]:
        """The step control's clocks, and which cells move on: none past a window that is open."""
        later, moves = choice[0], choice[1] & is_closed
        return later._replace(now=self.now + length * moves), moves

    def have_stopped(self, tries: int) -> Tensor:
        """At the end, or without hope of getting there.

        Windows that shrink against the time gone by mean a blow-up. Many short ones mean a field
        that is too stiff for its horizon.
        """
        can_finish = self.now.double() * MOST_WINDOWS >= float(TICKS * (tries - 256))
        return (self.now == TICKS) | ~(can_finish & (self.wanted > self.now.double() / 2**22 + 1))


def half_step(length: Tensor, steps: int, duration: float) -> Tensor:
    """Half a step of each window, in time: (cells, 1, 1). `steps` is a power of two."""
    assert steps.bit_count() == 1
    half = (length.to(torch.float64) / (2 * TICKS * steps) * duration)[:, None, None]
    return half.masked_fill(half < TINY, math.nan)  # It may have lost digits to underflow.
