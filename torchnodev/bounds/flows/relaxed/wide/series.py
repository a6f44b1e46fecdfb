"""Columns through a step, as a Taylor series in the share u of the step that has gone by."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchnodev.bounds.flows.relaxed.wide.tangent import Ends, Image

_MOST_TERMS = 12


class Series(NamedTuple):
    """G(u) = Σ uᵏ terms[k]. Its derivative is the tangent's image of all terms but the last."""

    terms: list[Tensor]
    readings: list[Tensor]  # Of all terms but the last.

    @classmethod
    def of(cls, columns: Tensor, image: Image, length: Tensor) -> "Series":
        """Up to the first degree, from the columns' image."""
        return cls([columns, image.derivative * length], [image.reading])

    @classmethod
    def between(cls, columns: Tensor, ends: Ends, length: Tensor) -> "Series":
        """Up to the second degree. Its second reading is of G₀ + G₁, their line's other end."""
        first, last = ends.start, ends.end
        terms = [
            columns,
            first.derivative * length,
            (last.derivative - first.derivative) * (length / 2),
        ]
        return cls(terms, [first.reading, last.reading])

    def extended(
        self,
        apply: Callable[[Tensor], Image],
        length: Tensor,
        is_negligible: Callable[[Tensor, int], bool],
    ) -> "Series":
        """Up to the first term that `is_negligible` at its degree."""
        terms, readings = list(self.terms), list(self.readings)
        while len(terms) < _MOST_TERMS and not is_negligible(terms[-1], len(terms) - 1):
            derivative, reading = apply(terms[-1])
            terms.append(derivative * (length / len(terms)))
            readings.append(reading)
        return Series(terms, readings)

    @property
    def degree(self) -> int:
        return len(self.terms) - 1

    def end(self) -> Tensor:
        return sum(self.terms[1:], self.terms[0])


def radii_of(columns: Tensor, order: int = 1) -> Tensor:
    """Each row's norm of this order, which bounds that entry of a combination of the columns."""
    return columns.abs().sum(1) if order == 1 else (columns.square().sum(1) + 1e-300).sqrt()
