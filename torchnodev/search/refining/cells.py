"""Parts of the input box, and the ledger of which are proved."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import cut_like, is_empty
from torchnodev.arithmetic.rounding import Box

_TIE = 1e-12  # Scores that agree this closely count as equal.


class Cells(NamedTuple):
    """One cell a row, with its share of the box's volume and a lower bound on its margin."""

    lower: Tensor
    upper: Tensor
    share: Tensor
    margin: Tensor

    @classmethod
    def whole(cls, box: Box) -> "Cells":
        return cls(*box, box.lower.new_ones(1), box.lower.new_full((1,), -torch.inf))

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper)

    @property
    def number(self) -> int:
        return len(self.share)

    @property
    def middle(self) -> Tensor:
        return torch.lerp(self.lower, self.upper, 0.5)

    def divisible(self) -> Tensor:
        """The sides that have a float strictly between their ends."""
        middle = self.middle
        return (self.lower < middle) & (middle < self.upper)

    def best_sides(self, scores: Tensor) -> Tensor:
        """Each cell's divisible side with the highest score, and the first among equals."""
        scores = scores.nan_to_num(0.0).masked_fill(~self.divisible(), -1.0)
        return (scores >= scores.amax(1, keepdim=True) * (1 - _TIE)).int().argmax(1)

    def take(self, rows: Tensor | slice) -> "Cells":
        return Cells(*(part[rows] for part in self))

    def halves_within(self, sides: Tensor, region: Box | None) -> "Cells":
        """Those that meet the region's balls. A half that is left alone keeps the whole share."""
        halves = self.bisect(sides)
        misses = is_empty(cut_like(halves.box, region))
        share = halves.share * (1 + misses.roll(self.number))
        return halves._replace(share=share).take(~misses)

    def bisect(self, sides: Tensor) -> "Cells":
        """Both halves of each cell. They share the cut, so they cover the cell exactly."""
        cut = torch.nn.functional.one_hot(sides, self.lower.shape[1]).bool()
        middle, share = self.middle, self.share / 2
        below = Cells(self.lower, torch.where(cut, middle, self.upper), share, self.margin)
        above = Cells(torch.where(cut, middle, self.lower), self.upper, share, self.margin)
        return gather([below, above])


def gather(parts: Sequence[Cells]) -> Cells:
    return Cells(*(torch.cat(column) for column in zip(*parts, strict=True)))


class Ledger(NamedTuple):
    """Where every part of the box stands. It is replaced whole, so an interrupt loses no cell."""

    queue: Cells
    verified: tuple[Cells, ...]
    verified_outputs: tuple[Box, ...] = ()
    stuck: tuple[Cells, ...] = ()
    running: tuple[Cells, ...] = ()  # Handed to a worker, and open until its answer is in.
    verified_tube: Box | None = None  # The hull over `verified`, for a property with `Always`.

    @classmethod
    def fresh(cls, box: Box) -> "Ledger":
        whole = Cells.whole(box)
        return cls(whole, (whole.take(slice(0)),))

    @property
    def open_count(self) -> int:
        return sum(cells.number for cells in (self.queue, *self.running, *self.stuck))

    def open_cells(self) -> Cells:
        return gather([self.queue, *self.running, *self.stuck])
