"""A bounded quantity that is not known, and the values that it takes in a counterexample."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnodev.errors import SpecificationError
from torchnodev.nn.settings import ThreadSetting

Time = Tensor | float | None

# Gives a call's value in place of the centre, from the module, the time and the centre.
reader = ThreadSetting[Callable[["Disturbance", Time, Tensor], Tensor]]()


class Disturbance(nn.Module):
    """Any value between `lower` and `upper`, in their shape. A plain run gives their centre.

    `w(t)` is any measurable signal of the time, and `w()` is a fresh value at each call. Both have
    the module's dtype, unless t is a tensor: then it is that of t. The bounds stay exact whatever
    the dtype, and are no part of the `state_dict`.
    """

    _like: Tensor

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        self.lower, self.upper = _checked_bounds(lower, upper)
        given = [end for end in (lower, upper) if torch.is_tensor(end) and end.is_floating_point()]
        like = given[0].new_zeros(0) if given else torch.zeros(0)
        self.register_buffer("_like", like, persistent=False)

    def forward(self, t: Time = None) -> Tensor:
        like = t if isinstance(t, Tensor) and t.is_floating_point() else self._like
        centre = (self.lower / 2 + self.upper / 2).to(like.device, like.dtype)
        return centre if reader.value is None else reader.value(self, t, centre)

    def extra_repr(self) -> str:
        if self.lower.numel() > 8:
            return f"shape={tuple(self.lower.shape)}"
        return f"{self.lower.tolist()}, {self.upper.tolist()}"


def _checked_bounds(lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
    try:
        ends = [e if isinstance(e, Tensor) else torch.tensor(np.array(e)) for e in (lower, upper)]
        if any(end.is_complex() for end in ends):
            raise TypeError
        low, high = torch.broadcast_tensors(*(end.detach().cpu().double() for end in ends))
    except (TypeError, ValueError, RuntimeError):
        raise SpecificationError(
            f"A Disturbance cannot have the bounds {lower!r:.60} and {upper!r:.60}. "
            "Give real numbers, or tensors, arrays or lists of them in one shape."
        ) from None
    if not (low.numel() and (high - low).isfinite().all()):
        raise SpecificationError(
            "A Disturbance's bounds are empty, infinite or NaN. Give finite numbers."
        )
    if (swapped := low > high).any():
        raise SpecificationError(
            f"A Disturbance's lower bound {low[swapped][0]:g} is above its upper bound "
            f"{high[swapped][0]:g}. Give the lower bound first."
        )
    return low.contiguous().clone(), high.contiguous().clone()


@dataclass(frozen=True, eq=False)
class Signal:
    """What one `Disturbance` gives in a counterexample.

    Attributes:
        number: Counts the model's disturbances from 0, in the order of their first calls. A module
            that is called both with and without a time has two numbers.
        values: (count, *the bounds' shape).
        times: For `w(t)`, `values[i]` holds from `times[i]` until `times[i + 1]`. For `w()` it is
            None, and call i gives `values[i]`.
    """

    number: int
    values: Tensor
    times: Tensor | None = None

    def __call__(self, t: Tensor | float) -> Tensor:
        """The value at a time. The first and the last one go on beyond `times`."""
        if self.times is None:
            raise SpecificationError("These are the values of w(), with no times. Index `values`.")
        return self.values[piece_at(self.times, torch.as_tensor(t, dtype=torch.float64))]

    def jumps(self) -> list[float]:
        """The times at which the value changes."""
        changes = self.values.reshape(len(self.values), -1).diff(dim=0).ne(0).any(1)
        return [] if self.times is None else self.times[1:-1][changes.cpu()].tolist()


def piece_at(edges: Tensor, times: Tensor) -> Tensor:
    """For each time, the place of the stretch between two edges that holds it."""
    return torch.bucketize(times.detach().to(edges.device), edges[1:-1], right=True)


class Calls:
    """Numbers the disturbances in one call of a model, and counts the calls of each."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[Disturbance, bool], int] = {}
        self.counts = Counter[int]()

    def note(self, module: Disturbance, t: Time) -> tuple[int, int]:
        """The disturbance's number, and how many calls it has had before this one."""
        number = self._numbers.setdefault((module, t is None), len(self._numbers))
        self.counts[number] += 1
        return number, self.counts[number] - 1


def replaying(signals: Iterable[Signal]) -> AbstractContextManager[None]:
    """A context for one call of a model, whose disturbances then give these signals."""
    calls, by_number = Calls(), {signal.number: signal for signal in signals}

    def read(module: Disturbance, t: Time, centre: Tensor) -> Tensor:
        number, call = calls.note(module, t)
        if (signal := by_number.get(number)) is None:  # It has no effect on the output.
            return centre
        if signal.values.shape[1:] != centre.shape or (signal.times is None) != (t is None):
            raise SpecificationError(
                f"The signal number {number} does not fit {module}, or the way in which it is "
                "called. Replay a counterexample on the model that it was found for."
            )
        if t is not None:
            value = signal(torch.as_tensor(t, dtype=torch.float64).reshape(-1)[0])
        else:
            value = signal.values[call] if call < len(signal.values) else centre
        return value.to(centre, copy=True)

    return reader.set_to(read)
