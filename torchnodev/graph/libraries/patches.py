"""Diverts a library's calls to a handler, in the threads that have one."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, NoReturn

from torch import Tensor

from torchnodev.graph.libraries.calls import Handler, SolverCall
from torchnodev.graph.refusals import Refusal

# Each thread's handler. Threads with none solve as usual.
handlers: dict[int, Handler | None] = {}


def current_handler() -> Handler | None:
    handler = handlers.get(threading.get_ident())
    return _InsideField(handler) if handler is not None and _in_first_slope() else handler


def _in_first_slope() -> bool:
    """torchdyn calls an adaptive solve's field once, for `k1`, before its adapter gets a turn."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") == "torchdyn.numerics.odeint":
            names = frame.f_locals
            if names.get("stepping_class") == "adaptive" and "k1" not in names:
                return True
    return False


@dataclass(frozen=True)
class _InsideField:
    """Fixed steps inside a field are a part of its arithmetic, and no solve of the model's."""

    handler: Handler

    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        if call.run_steps:
            return call.run_steps(times, lambda time, state: None)
        return self.handler.solve(call, times)

    def refuse(self, refusal: Refusal) -> NoReturn:
        self.handler.refuse(refusal)


@contextmanager
def diverted(owner: Any, name: str, stand_in: Callable[..., Any]) -> Iterator[None]:
    """In threads with a handler, calls of `owner.name` go to `stand_in(handler, original, ...)`.

    The stand-in refuses by raising a `Refusal`.
    """
    original = getattr(owner, name)

    @wraps(original, updated=() if isinstance(original, type) else ("__dict__",))
    def divert(*args: Any, **kwargs: Any) -> Any:
        handler = current_handler()
        if handler is None:
            return original(*args, **kwargs)
        try:
            return stand_in(handler, original, *args, **kwargs)
        except Refusal as refusal:
            handler.refuse(refusal)

    setattr(owner, name, divert)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def wrapped(owner: Any, name: str, stand_in: Callable[..., Any]) -> Iterator[None]:
    """In this thread, calls of `owner.name` go to `stand_in(original, ...)`."""
    original, threads = getattr(owner, name), {threading.get_ident()}

    @wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() in threads:
            return stand_in(original, *args, **kwargs)
        return original(*args, **kwargs)

    setattr(owner, name, wrapper)
    try:
        yield
    finally:
        threads.clear()
        # Another thread's trace may have wrapped it since, and must not lose its own wrapper.
        if getattr(owner, name) is wrapper:
            setattr(owner, name, original)


def refusing(cause: str, hint: str) -> Callable[..., NoReturn]:
    """A stand-in for what no model may reach."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise Refusal(cause, hint)

    return refuse
