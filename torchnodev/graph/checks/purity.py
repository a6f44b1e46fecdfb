"""Refuses a model or field whose result may depend on its past calls, or on Python's randomness.

Comparing a few calls cannot show that: `if self.calls > 100` agrees with the trace in all of them.
So whatever a call is seen to count is replaced, in one more call, by a value that cannot be read.
"""

import random
import sys
import traceback
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchnodev.errors import TorchNODEVError
from torchnodev.graph.reachable import Slot, is_users_file, reachable, slots
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.snapshot import Snapshot

_GENERATORS = random.Random, np.random.RandomState, np.random.Generator
_COUNTS = int, float, np.number, Tensor, list
_COUNTING = {"add", "add_", "sub", "sub_", "__iadd__", "__isub__", "__radd__", "__rsub__"}


def require_pure_model(model: Callable[..., Any], point: Tensor, places: list[Slot]) -> None:
    """Calls the model once more. `places` are those that it holds."""
    _call_watching(lambda: model(point.clone()), places, is_field=False)


def call_pure_field(field: Callable[..., Any], time: Tensor, state: Tensor) -> tuple[Any, bool]:
    """Its value, and whether it may keep more than counts and logs that it does not read."""

    def call() -> Any:
        return field(time.clone(), state.clone())

    snapshot = Snapshot(reachable(field))
    value = _call_watching(call, snapshot.slots, is_field=True)
    has_stored = snapshot.has_changed(with_appends=False)
    if has_stored:
        # The first call may have only now created a count.
        _call_watching(call, slots(field), is_field=True)
    return value, has_stored or snapshot.holds_an_iterator()


def _call_watching(call: Callable[[], Any], places: list[Slot], is_field: bool) -> Any:
    generators = [random, np.random, *(s.value for s in places if isinstance(s.value, _GENERATORS))]
    states = [_state(generator) for generator in generators]
    watched = [
        (place, _reading(place.get()))
        for place in places
        if isinstance(place.value, _COUNTS) and not isinstance(place.holder, tuple)
    ]
    result = call()
    if _have_drawn(generators, states):
        _refuse_draw(call, generators)
    counts = [
        place
        for place, before in watched
        if before is not None and _reading(place.get()) not in (before, None)
    ]
    if counts:
        _require_unread(call, counts, is_field)
    return result


def is_count(tensor: Tensor) -> bool:
    """Whether the tensor has the form of a count."""
    is_number = type(tensor) is Tensor and tensor.numel() == 1 and not tensor.is_meta
    return is_number and (not tensor.dim() or not tensor.is_floating_point())


def _reading(value: object) -> str | None:
    """The present value of what may be a count, as text so that NaN equals itself."""
    if isinstance(value, int | float | np.number):
        return repr(value)
    if isinstance(value, Tensor):
        return repr(value.item()) if is_count(value) else None
    return str(len(value)) if type(value) is list else None


def _require_unread(call: Callable[[], Any], counts: list[Slot], is_field: bool) -> None:
    saved = [place.get() for place in counts]
    try:
        for place, value in zip(counts, saved, strict=True):
            if isinstance(value, list):
                place.set(_Log() if is_field else _Notes(place))
            else:
                place.set(unreadable_count())
        call()
    except TorchNODEVError:
        raise
    except Exception as error:
        names = ", ".join(dict.fromkeys(f"`{place.name}`" for place in counts))
        refusal = Refusal(
            f"it reads a state that changes from call to call ({names})",
            "Make it a function of its input and t alone. Calls may be counted, if nothing in the "
            "model reads the count.",
        )
        raise refusal.located(stack=_stack_of(error)) from None
    finally:
        for place, value in zip(counts, saved, strict=True):
            place.set(value)


def _stack_of(error: Exception) -> list[traceback.FrameSummary]:
    return [*traceback.extract_stack(), *traceback.extract_tb(error.__traceback__)]


def _unreadable(*args: Any) -> NoReturn:
    raise RuntimeError("This value differs from call to call.")


class _Count(Tensor):
    """A number that can be added to and printed, and nothing else."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ in ("__format__", "__repr__"):
            return "?"
        if func.__name__ in _COUNTING and all(isinstance(a, int | float | cls) for a in args):
            return next(argument for argument in args if isinstance(argument, cls))
        _unreadable()


def unreadable_count() -> Tensor:
    return torch.zeros(()).as_subclass(_Count)


class _Log:
    """A list that can be appended to, and nothing else."""

    __bool__ = __eq__ = _unreadable

    def append(self, item: object) -> None:
        """Drops the item, since no one may read it."""


class _Notes:
    """A list of which a model can read what the present call has put in, and nothing older."""

    __bool__ = __eq__ = __iter__ = _unreadable

    def __init__(self, place: Slot) -> None:
        self._place = place
        self._items: list[object] = []
        self.append, self.extend, self.pop = self._items.append, self._items.extend, self._items.pop

    def __iadd__(self, items: Iterable[object]) -> "_Notes":
        self.extend(items)
        return self

    def __getitem__(self, index: Any) -> Any:
        first = index.start if isinstance(index, slice) else index
        return self._items[index] if -len(self._items) <= first < 0 else _unreadable()

    def __delitem__(self, index: Any) -> None:
        return self.clear() if index == slice(None) else _unreadable()

    def clear(self) -> None:
        self._place.set([])


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, random.SystemRandom):
        return None
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def _have_drawn(generators: list[Any], states: list[Any]) -> bool:
    return not all(map(_are_equal, map(_state, generators), states))


def _are_equal(left: Any, right: Any) -> bool:
    if isinstance(left, dict):
        return all(_are_equal(left[key], right[key]) for key in left)
    if isinstance(left, tuple) and isinstance(left[1], np.ndarray):
        return all(map(np.array_equal, left, right))
    return np.array_equal(left, right) if isinstance(left, np.ndarray) else left == right


def _refuse_draw(call: Callable[[], Any], generators: list[Any]) -> None:
    states = [_state(generator) for generator in generators]
    stack = stack_where(call, lambda: _have_drawn(generators, states))
    if stack is None:
        return  # The first draw was another thread's.
    refusal = Refusal(
        "it draws random numbers from Python or numpy", "Make any noise a part of the input."
    )
    raise refusal.located(stack=stack)


def stack_where(
    call: Callable[[], Any], has_happened: Callable[[], bool], only_users_code: bool = False
) -> traceback.StackSummary | None:
    """Runs the call line by line, to find the one after which something has happened."""
    lines: list[tuple[FrameType, int]] = []

    def follow(frame: FrameType, event: str, argument: Any) -> Any:
        if only_users_code and not is_users_file(frame.f_code.co_filename):
            return None
        if has_happened():
            sys.settrace(None)
            return None
        lines[:] = reversed(list(traceback.walk_stack(frame)))
        return follow

    outer = sys.gettrace()
    sys.settrace(follow)
    try:
        call()
    finally:
        sys.settrace(outer)
    return traceback.StackSummary.extract(iter(lines)) if has_happened() else None
