"""A property taken apart, for showing it."""

from collections.abc import Iterator

from torch import Tensor

from torchnodev.properties.always import Always
from torchnodev.properties.base import Property
from torchnodev.properties.books import StateBook
from torchnodev.properties.logic import AllOf, AnyOf


def parts(property: Property, required: bool = True) -> Iterator[tuple[Property, bool]]:
    """What `&` and `|` join, from left to right, and whether each must hold on its own."""
    if isinstance(property, AllOf | AnyOf):
        for part in property.parts:
            yield from parts(part, required and isinstance(property, AllOf))
    else:
        yield property, required


def clauses(property: Property) -> list[Always]:
    """Each `Always`, in the order of a tube's margins."""
    return [part for part, _ in parts(property) if isinstance(part, Always)]


def margins_at(clause: Always, states: Tensor) -> Tensor:
    """The clause's margin at each of the (..., size) states."""
    book = StateBook(states.shape[-1])
    combine = clause.property.enter(book)
    weight, bias = (part.to(states) for part in book.margins())
    return combine(states @ weight.T + bias)
