"""A property of the state at every instant."""

import math
from typing import Any

from torchnodev.errors import SpecificationError
from torchnodev.properties.base import Book, Combiner, Property
from torchnodev.properties.numbers import parse_tensor, plain


class Always(Property):
    """`property` holds for the state of the model's ODE solves at every instant.

    For a fixed-step solve that means each of its steps. `window = (start, end)` limits it to those
    times, both included. Each solve starts on the clock where the one before it ended.
    """

    def __init__(self, property: Property, window: Any = None) -> None:
        if not isinstance(property, Property):
            raise SpecificationError(
                f"Always takes a property such as Inside(lower, upper), not {property!r:.80}."
            )
        self.property = property
        self.window: tuple[float, float] | None = None
        if window is not None:
            ends = parse_tensor(window, "The window of Always")
            if ends.shape != (2,) or not ends[0] <= ends[1] or math.isinf(ends.abs().min()):
                raise SpecificationError(
                    f"The window of Always is {window!r:.80}. Give (start, end) with start ≤ end, "
                    "or leave it out for all times."
                )
            self.window = float(ends[0]), float(ends[1])

    def enter(self, book: Book) -> Combiner:
        return book.add_always(self)

    def to_data(self) -> dict[str, Any]:
        window = {} if self.window is None else {"window": list(map(plain, self.window))}
        return {"always": self.property.to_data() | window}

    def __repr__(self) -> str:
        return (
            f"Always({self.property!r}{'' if self.window is None else f', window={self.window}'})"
        )
