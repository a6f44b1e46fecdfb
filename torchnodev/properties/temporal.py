"""Properties of the state over time: at every instant, or at some instant."""

import math
from typing import Any

from torchnodev.errors import SpecificationError
from torchnodev.properties.base import Property, parts
from torchnodev.properties.numbers import parse_tensor, plain


class Temporal(Property):
    """A clause: a property of the state of the model's ODE solves, over a window of time.

    The window is in global time, in which each solve starts where the one before it ended.
    """

    def __init__(self, property: Property, window: Any = None) -> None:
        self.name = name = "Eventually" if isinstance(self, Eventually) else "Always"
        if not isinstance(property, Property):
            raise SpecificationError(
                f"{name} takes a property such as Inside(lower, upper), not {property!r:.80}."
            )
        self.property = property
        self.window: tuple[float, float] | None = None
        if window is not None:
            ends = parse_tensor(window, f"The window of {name}")
            if ends.shape != (2,) or not ends[0] <= ends[1] or math.isinf(ends.abs().min()):
                raise SpecificationError(
                    f"The window of {name} is {window!r:.80}. Give (start, end) with start ≤ end, "
                    "or leave it out for all times."
                )
            self.window = float(ends[0]), float(ends[1])

    def to_data(self) -> dict[str, Any]:
        window = {} if self.window is None else {"window": list(map(plain, self.window))}
        return {self.name.lower(): self.property.to_data() | window}

    def __repr__(self) -> str:
        window = "" if self.window is None else f", window={self.window}"
        return f"{self.name}({self.property!r}{window})"


class Always(Temporal):
    """`property` holds for the state of the model's ODE solves at every instant.

    For a fixed-step solve that means each of its steps. `window = (start, end)` limits it to those
    times, both included.
    """


class Eventually(Temporal):
    """Each trajectory of the model's ODE solves meets `property` at some instant of its own.

    For a fixed-step solve that means one of its steps. `window = (start, end)` limits it to those
    times, both included.
    """


def clauses(property: Property) -> list[Temporal]:
    """Each `Always` and `Eventually`, in the order of a tube's margins."""
    return [part for part, _ in parts(property) if isinstance(part, Temporal)]
