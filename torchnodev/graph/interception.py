"""Takes over torchdiffeq's solves in this thread, however `odeint` was imported.

torchdiffeq looks its solver up in a private table at every call, with tuple states already
flattened and reversed time already negated. This file holds all that we assume of its insides.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchnodev.nn.closed_forms import without_closed_forms

Field = Callable[[Tensor, Tensor], Tensor]


@dataclass
class SolverCall:
    """One call of `odeint`, in place of the solver object that it would have made."""

    handler: "Handler"
    method: str
    solver: Any
    options: dict[str, Any]

    def __post_init__(self) -> None:
        from torchdiffeq._impl import misc, solvers

        self.start: Tensor = self.options["y0"]
        self.has_fixed_steps = issubclass(self.solver, solvers.FixedGridODESolver)
        wrapped = field = self.options["func"]
        self.has_callbacks = any(
            getattr(wrapped, name) is not misc._null_callback for name in misc._all_callback_names
        )
        # This wrapper only casts and nudges t. `odeint_adjoint` applies it twice.
        while isinstance(field, misc._PerturbFunc):
            field = field.base_func
        self.field: Field = field
        self.backwards = isinstance(field, misc._ReverseFunc)

    def tolerance(self, name: str) -> float:
        value = self.options[name]
        if isinstance(value, int | float):
            return float(value)
        return float(torch.as_tensor(value).max())

    def run_steps(self, times: Tensor, on_step: Callable[[Tensor, Tensor], None]) -> Tensor:
        """Runs a fixed-step solver, and reports the time and state before each step."""
        wrapped = self.options["func"]

        def field(time: Tensor, state: Tensor, perturb: Any = None) -> Tensor:
            if perturb is not None and perturb.value:
                return wrapped(time, state, perturb=perturb)
            return self.field(time.to(state.dtype), state)

        def callback_step(time: Tensor, state: Tensor, step: Tensor) -> None:
            wrapped.callback_step(time, state, step)
            on_step(time, state)

        field.callback_step = callback_step  # type: ignore[attr-defined]
        return self.solver(**{**self.options, "func": field}).integrate(times)

    def integrate(self, times: Tensor) -> Tensor:
        return self.handler.solve(self, times)

    def integrate_until_event(self, start: Tensor, event: Field) -> tuple[Tensor, Tensor]:
        return self.handler.solve_until_event()


class Handler(Protocol):
    def solve(self, call: SolverCall, times: Tensor) -> Tensor: ...

    def solve_until_event(self) -> tuple[Tensor, Tensor]: ...


class _Switch:
    """Stands in the table for a solver class. Threads with no handler get the real solver."""

    def __init__(self, method: str, solver: Any) -> None:
        self.method, self.solver = method, solver

    def __getattr__(self, name: str) -> Any:
        return getattr(self.solver, name)

    def __call__(self, **options: Any) -> Any:
        handler = _handlers.get(threading.get_ident())
        if handler is None:
            return self.solver(**options)
        return SolverCall(handler, self.method, self.solver, options)


_lock = threading.Lock()
_handlers: dict[int, Handler] = {}


@contextmanager
def intercepting(handler: Handler) -> Iterator[None]:
    from torchdiffeq._impl.odeint import SOLVERS

    thread = threading.get_ident()
    with _lock:
        if not _handlers:
            SOLVERS.update({name: _Switch(name, solver) for name, solver in SOLVERS.items()})
        outer, _handlers[thread] = _handlers.get(thread), handler
    try:
        with without_closed_forms():
            yield
    finally:
        with _lock:
            if outer is None:
                del _handlers[thread]
            else:
                _handlers[thread] = outer
            if not _handlers:
                for name, entry in SOLVERS.items():
                    SOLVERS[name] = entry.solver if isinstance(entry, _Switch) else entry
