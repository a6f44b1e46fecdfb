"""Parts of the input box, and the queue of those that are still open."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box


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

    def take(self, rows: Tensor | slice) -> "Cells":
        return Cells(*(part[rows] for part in self))

    def bisect(self, sides: Tensor) -> "Cells":
        """Both halves of each cell. They share the cut, so they cover the cell exactly."""
        cut = torch.nn.functional.one_hot(sides, self.lower.shape[1]).bool()
        middle, share = self.middle, self.share / 2
        below = Cells(self.lower, torch.where(cut, middle, self.upper), share, self.margin)
        above = Cells(torch.where(cut, middle, self.lower), self.upper, share, self.margin)
        return gather([below, above])


def gather(parts: list[Cells]) -> Cells:
    return Cells(*(torch.cat(column) for column in zip(*parts, strict=True)))


class Queue:
    """Open cells, the worst margin first, and among equals the oldest."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    def __len__(self) -> int:
        return self.cells.number

    def push(self, cells: Cells) -> None:
        self.cells = gather([self.cells, cells])

    def pop(self, most: int) -> Cells:
        order = self.cells.margin.argsort(stable=True)
        taken, self.cells = self.cells.take(order[:most]), self.cells.take(order[most:])
        return taken
