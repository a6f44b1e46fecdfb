"""A property taken apart."""

from collections.abc import Iterator

from torchnodev.properties.base import Property
from torchnodev.properties.logic import AllOf, AnyOf
from torchnodev.properties.temporal import Temporal


def parts(property: Property, required: bool = True) -> Iterator[tuple[Property, bool]]:
    """What `&` and `|` join, from left to right, and whether each must hold on its own."""
    if isinstance(property, AllOf | AnyOf):
        for part in property.parts:
            yield from parts(part, required and isinstance(property, AllOf))
    else:
        yield property, required


def clauses(property: Property) -> list[Temporal]:
    """Each `Always` and `Eventually`, in the order of a tube's margins."""
    return [part for part, _ in parts(property) if isinstance(part, Temporal)]
