"""Columns through a step, as a Taylor series in the share u of the step that has gone by."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.bounds.flows.relaxed.wide.tangent import Image

_MOST_TERMS = 12


class Series(NamedTuple):
    """G(u) = Σ uᵏ terms[k]. Its derivative is the tangent's image of all terms but the last."""

    terms: list[Tensor]
    # What the passes read: off G₀, off G₀ + G₁, and off each later term but the last.
    readings: list[Tensor]

    @classmethod
    def of(
        cls,
        columns: Tensor,
        apply: Callable[[Tensor], Image],
        length: Tensor,
        is_negligible: Callable[[Tensor, int], bool],
    ) -> "Series":
        """It ends with the first term that `is_negligible` at its degree."""
        first, read = apply(columns)
        terms, readings = [columns, first * length], [read]
        while len(terms) < _MOST_TERMS and not is_negligible(terms[-1], len(terms) - 1):
            degree = len(terms)
            # A line is greatest at an end, so the second pass reads the line's other end.
            image, read = apply(columns + terms[1] if degree == 2 else terms[-1])
            terms.append((image - first if degree == 2 else image) * (length / degree))
            readings.append(read)
        return cls(terms, readings)

    @property
    def degree(self) -> int:
        return len(self.terms) - 1

    def greatest(self) -> Tensor:
        """A bound on the readings throughout the step."""
        return sum(self.readings[2:], torch.stack(self.readings[:2]).amax(0))

    def end(self) -> Tensor:
        return sum(self.terms[1:], self.terms[0])


def radii_of(columns: Tensor, order: int = 1) -> Tensor:
    """Each row's norm of this order, which bounds that entry of a combination of the columns."""
    return columns.abs().sum(1) if order == 1 else (columns.square().sum(1) + 1e-300).sqrt()
