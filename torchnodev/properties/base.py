"""What every property gives: linear margins, and how they combine."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY
from torchnodev.errors import SpecificationError

if TYPE_CHECKING:
    from torchnodev.graph.nodes import Graph
    from torchnodev.properties.satisfies import Satisfies
    from torchnodev.properties.temporal import Temporal


class Margins(NamedTuple):
    """The linear forms `weight @ y + bias`, of the shapes (rows, size) and (rows,), in float64.

    The numbers are exact and finite. A row holds where its form is at least 0.
    """

    weight: Tensor
    bias: Tensor

    def to(self, device: torch.device) -> "Margins":
        return Margins(self.weight.to(device), self.bias.to(device))


# From the values (..., rows) of all rows to one margin (...) that is ≥ 0 where a property holds.
# It is exact and rises with every value, so it maps lower bounds to a lower bound.
Combiner = Callable[[Tensor], Tensor]

# What is to stand for a `Satisfies`, given the clause that it is within, if any.
Substitute = Callable[["Satisfies", "Temporal | None"], "Property"]


class Book(Protocol):
    """Gathers the rows of a property's parts."""

    def add(self, part: "LinearProperty") -> Combiner: ...

    def add_function(self, function: "Graph") -> Combiner: ...

    def add_clause(self, part: "Temporal") -> Combiner: ...


class Property(ABC):
    """What must hold of a model. Join properties with `&` and `|`."""

    @property
    def reads_logits(self) -> bool:
        """Whether it holds of a final softmax exactly when it holds of the softmax's input."""
        return False

    @abstractmethod
    def enter(self, book: Book) -> Combiner:
        """Hand the book every part, and say how their rows combine."""

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """Plain data that `properties.table.from_data` turns back into this property."""

    def substituted(self, substitute: Substitute, clause: "Temporal | None" = None) -> "Property":
        """With each `Satisfies` in it replaced. Without any, it is this very object."""
        return self

    def __and__(self, other: "Property") -> "Property":
        from torchnodev.properties.logic import AllOf

        return AllOf([self, other])

    def __or__(self, other: "Property") -> "Property":
        from torchnodev.properties.logic import AnyOf

        return AnyOf([self, other])

    def __bool__(self) -> bool:
        raise SpecificationError(
            "A property has no truth value, and `and` or `or` would drop one side. Use & and |."
        )


class LinearProperty(Property):
    """A condition on one flat vector: the model's output, or within a clause the state."""

    @abstractmethod
    def margins(self, size: int) -> Margins:
        """The rows for a vector of `size` entries. Raises SpecificationError if it cannot fit."""

    def combine(self, values: Tensor) -> Tensor:
        """The `Combiner` of its own rows."""
        return values.amin(-1)

    def enter(self, book: Book) -> Combiner:
        return book.add(self)


def strictly(margin: Tensor) -> Tensor:
    """A margin that is ≥ 0 only where this one is above 0. Others stay, but for the tiniest."""
    return margin - TINY
