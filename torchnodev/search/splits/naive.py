"""Halve the longest side."""

from torch import Tensor

from torchnodev.search.splits.rule import Undecided


def naive(undecided: Undecided) -> Tensor:
    return undecided.cells.upper - undecided.cells.lower
