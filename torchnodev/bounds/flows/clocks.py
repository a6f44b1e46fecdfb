"""Each cell's place in the span of a flow, and the length of its next window.

Clocks count whole ticks, so that windows tile the span exactly. The rest is a heuristic.
"""

from typing import NamedTuple

import torch
from torch import Tensor

TICKS = 2**44
MAX_WINDOWS = 4096

_UNLIMITED = 2**60
_FEW_STEPS = 8
_FINER = 3  # A ceiling makes steps up to this many times finer before it makes them fewer.
_RETREAT, _RECOVERY = 0.55, 1.1  # Of the ceiling, after a window that failed and one that held.


class Clocks(NamedTuple):
    """One entry a cell. `full` is everywhere the number of steps in a full window."""

    now: Tensor
    pace: Tensor  # The ticks that a step should take.
    ceiling: Tensor  # Keeps windows below a length at which one failed to close.
    # A span that is short for its field, as a control period is, first tries a few long steps.
    on_trial: Tensor

    @classmethod
    def starting(cls, step: Tensor, full: int) -> "Clocks":
        """`step` is the share of the span that a step should take."""
        now = torch.zeros_like(step, dtype=torch.long)
        pace = _fitted(step * full * TICKS, TICKS - now).double() / full
        return cls(now, pace, now + _UNLIMITED, (step * _FEW_STEPS >= 2) & (full > _FEW_STEPS))

    def take(self, cells: Tensor) -> "Clocks":
        return Clocks(*(part[cells] for part in self))

    def steps(self, full: int) -> Tensor:
        """A power of two. A step costs more the more come before it, so short windows get few."""
        room = (_FINER * self.ceiling / self.pace).masked_fill(self.on_trial, 0).nan_to_num(0)
        return 2 ** room.clamp(min(_FEW_STEPS, full), full).log2().long()

    def length(self, steps: int, full: int) -> Tensor:
        """The next window's ticks: at least 1, and at most those that are left."""
        wanted = self.pace * torch.where(self.on_trial, full, steps)
        return _fitted(wanted.minimum(self.ceiling), TICKS - self.now)

    def have_stopped(self, full: int) -> Tensor:
        """At the end, or with windows that shrink against the time gone by, as at a blow-up."""
        length = (self.pace * full).minimum(self.ceiling)
        return (self.now == TICKS) | ~(length * MAX_WINDOWS > self.now + MAX_WINDOWS)

    def passed(self, length: Tensor, pace: Tensor) -> "Clocks":
        ceiling = (self.ceiling * _RECOVERY).long().clamp(max=_UNLIMITED)
        return Clocks(self.now + length, pace, ceiling, torch.zeros_like(self.on_trial))

    def held_back(self, pace: Tensor, failed: Tensor, length: Tensor) -> "Clocks":
        """The same time again, and where `failed` with a ceiling well below `length`."""
        ceiling = (length * _RETREAT).long().where(failed, self.ceiling)
        return Clocks(self.now, pace, ceiling, torch.zeros_like(self.on_trial))


def _fitted(wanted: Tensor, left: Tensor) -> Tensor:
    """A whole length near the wanted one, such that equal windows fill what is left."""
    windows = (left / wanted.nan_to_num(1.0).clamp(min=1) - 0.1).ceil().clamp(min=1).long()
    return (left + windows - 1) // windows
