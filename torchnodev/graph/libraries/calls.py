"""What an adapter hands over in place of a solve, and to whom."""

import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any, NoReturn, Protocol

import torch
from torch import Tensor

from torchnodev.graph.refusals import Refusal

Field = Callable[[Tensor, Tensor], Tensor]
OnStep = Callable[[Tensor, Tensor], None]


@dataclass(frozen=True)
class SolverCall:
    """One solve. Its times ascend: if it runs `backwards`, they and the field are negated."""

    method: str
    field: Field
    start: Tensor
    backwards: bool
    rtol: float | Tensor = 0.0
    atol: float | Tensor = 0.0
    # Only for a fixed-step solver: runs it over the times, reports the time and state before each
    # step, and returns states of which the last is the final one.
    run_steps: Callable[[Tensor, OnStep], Tensor] | None = None


class Handler(Protocol):
    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        """The states at the times, or what `run_steps` returns."""

    def refuse(self, refusal: Refusal) -> NoReturn: ...


# By thread. Threads with no handler solve as usual.
handlers: dict[int, Handler] = {}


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
def switched(owner: Any, name: str, stand_in: Callable[..., Any]) -> Iterator[None]:
    """In threads with a handler, calls of `owner.name` go to `stand_in(handler, original, ...)`.

    The stand-in refuses by raising a `Refusal`.
    """
    original = getattr(owner, name)

    @wraps(original, updated=() if isinstance(original, type) else ("__dict__",))
    def switch(*args: Any, **kwargs: Any) -> Any:
        handler = current_handler()
        if handler is None:
            return original(*args, **kwargs)
        try:
            return stand_in(handler, original, *args, **kwargs)
        except Refusal as refusal:
            handler.refuse(refusal)

    setattr(owner, name, switch)
    try:
        yield
    finally:
        setattr(owner, name, original)


def refusing(cause: str, hint: str) -> Callable[..., NoReturn]:
    """A stand-in for what no model may reach."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise Refusal(cause, hint)

    return refuse


def require_same_tableau(used: Iterable[Tensor], published: Iterable[Tensor]) -> None:
    """Equal but for a rounding to float32, in which torchdyn keeps its tableaus."""
    ours, theirs = (
        torch.cat([part.flatten().cpu().double() for part in parts]) for parts in (used, published)
    )
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=2**-22, atol=2**-22):
        raise Refusal(
            "an adaptive solver's tableau has been changed, so it may leave the flow",
            "Use the solver as its library makes it, or a fixed-step solver.",
        )
