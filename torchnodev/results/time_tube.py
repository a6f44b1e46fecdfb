"""What a result holds of the ODE's state over time."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import Box
from torchnodev.results.documents import decode_interval, decode_tensor, encode, layout


@dataclass(frozen=True, eq=False)
class TimeTube:
    """Bounds that hold throughout slices of time. They are infinite where none was found.

    Attributes:
        times: Each slice's start and end, (slices, 2). For a fixed step the two are the same.
        states: Bounds on the ODE's flat state, (slices, state size).
        margins: Bounds on the margin of each `Always` and `Eventually` at those times, in its
            window or not, (slices, clauses).
    """

    times: Tensor
    states: Interval
    margins: Interval

    @classmethod
    def enclosing(cls, times: Tensor, box: Box, clauses: int) -> "TimeTube":
        """From a (slices, states + clauses) box."""
        both = Interval.enclosing(box)
        return cls(times, both[:, :-clauses], both[:, -clauses:])

    def box(self) -> Box:
        return Box(
            *(torch.cat(e, 1) for e in zip(self.states.box(), self.margins.box(), strict=True))
        )

    def to_data(self) -> dict[str, Any]:
        return {name: encode(value) for name, value in vars(self).items()}

    def layout(self) -> dict[str, Any]:
        return {name: layout(value) for name, value in vars(self).items()}

    @classmethod
    def from_data(cls, data: dict[str, Any], layouts: dict[str, Any]) -> "TimeTube":
        times = decode_tensor(data["times"], layouts["times"])
        states, margins = (decode_interval(data[n], layouts[n]) for n in ("states", "margins"))
        if times.shape[1:] != (2,) or any(
            b.shape[:-1] != times.shape[:1] for b in (states, margins)
        ):
            raise ValueError("a tube's bounds do not match its times")
        return cls(times, states, margins)
