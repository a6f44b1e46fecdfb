"""What every property gives: linear margins, and how they combine."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from torchnodev.arithmetic.rounding import TINY


class Margins(NamedTuple):
    """The linear forms `weight @ y + bias`, of the shapes (rows, size) and (rows,), in float64.

    The numbers are exact and finite. A row holds where its form is at least 0.
    """

    weight: Tensor
    bias: Tensor


class Property(ABC):
    """A condition on a model's flattened output."""

    # Whether it holds of a final softmax exactly when it holds of the softmax's input.
    reads_logits = False

    @abstractmethod
    def margins(self, size: int) -> Margins:
        """The rows for an output of `size` entries. Raises SpecificationError if it cannot fit."""

    def combine(self, values: Tensor) -> Tensor:
        """From the rows' values (..., rows) to one margin (...) that is ≥ 0 where this holds.

        It is exact and rises with every value, so it maps lower bounds to a lower bound.
        """
        return values.amin(-1)

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """Plain data that `properties.table.from_data` turns back into this property."""


def strictly(margin: Tensor) -> Tensor:
    """A margin that is ≥ 0 only where this one is above 0. Others stay, but for the tiniest."""
    return margin - TINY
