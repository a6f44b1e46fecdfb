"""What every property is, and how `&` and `|` join properties."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnodev.errors import SpecificationError


class Margins(NamedTuple):
    """The linear forms `weight @ y + bias`, of the shapes (rows, size) and (rows,), in float64.

    The numbers are exact and finite. A row holds where its form is at least 0.
    """

    weight: Tensor
    bias: Tensor

    def to(self, device: torch.device) -> "Margins":
        return Margins(self.weight.to(device), self.bias.to(device))


# Maps the (..., rows) values of all rows to one (...) margin, which is ≥ 0 where a property holds.
# It is exact and never falls as a value rises, so it maps lower bounds to a lower bound.
Combiner = Callable[[Tensor], Tensor]


class Property(ABC):
    """What must hold of a model. Join properties with `&` and `|`."""

    @property
    def reads_logits(self) -> bool:
        """Whether it holds of a final softmax exactly when it holds of the softmax's input."""
        return False

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """Plain data that `properties.table.from_data` turns back into this property."""

    def __and__(self, other: "Property") -> "Property":
        return AllOf([self, other])

    def __or__(self, other: "Property") -> "Property":
        return AnyOf([self, other])

    def __bool__(self) -> bool:
        raise SpecificationError(
            "A property has no truth value, and `and` or `or` would drop one side. Use & and |."
        )


class LinearProperty(Property):
    """A condition on one flat vector: the model's output, or in a temporal clause the state."""

    @abstractmethod
    def margins(self, size: int) -> Margins:
        """The rows for a vector of `size` entries. Raises SpecificationError if it cannot fit."""

    def combine(self, values: Tensor) -> Tensor:
        """The margin, from the values of its own rows. By default every row must hold.

        It must not round, and must never fall when a value rises.
        """
        return values.amin(-1)


class Joined(Property):
    """Several properties, joined by `&` or by `|`."""

    _key: ClassVar[str]
    _sign: ClassVar[str]

    def __init__(self, parts: Sequence[Property]) -> None:
        for part in parts:
            if not isinstance(part, Property):
                raise SpecificationError(
                    f"{self._sign} joins properties, not a {type(part).__name__}. "
                    "Write each side as a property, such as Inside(lower, upper)."
                )
        if not parts:
            raise SpecificationError(f"{self._key} is empty. Give it at least one property.")
        self.parts: tuple[Property, ...] = ()
        for part in parts:
            self.parts += part.parts if isinstance(part, type(self)) else (part,)

    @property
    def reads_logits(self) -> bool:
        return all(part.reads_logits for part in self.parts)

    def to_data(self) -> dict[str, Any]:
        return {self._key: [part.to_data() for part in self.parts]}

    def __repr__(self) -> str:
        shown = (f"({p!r})" if isinstance(p, Joined) else repr(p) for p in self.parts)
        return f" {self._sign} ".join(shown)


class AllOf(Joined):
    _key, _sign = "all_of", "&"


class AnyOf(Joined):
    _key, _sign = "any_of", "|"


def parts(property: Property, required: bool = True) -> Iterator[tuple[Property, bool]]:
    """What `&` and `|` join, from left to right, and whether each must hold on its own."""
    if isinstance(property, Joined):
        for part in property.parts:
            yield from parts(part, required and isinstance(property, AllOf))
    else:
        yield property, required
