"""Takes over torchdiffeq's solves, however `odeint` was imported.

torchdiffeq looks its solver up in a private table at every call, with tuple states already
flattened and reversed time already negated.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

from torch import Tensor

from torchnodev.graph.libraries.calls import Field, Handler, OnStep, SolverCall, current_handler
from torchnodev.graph.refusals import Refusal


@contextmanager
def adapted() -> Iterator[None]:
    from torchdiffeq._impl.odeint import SOLVERS

    SOLVERS.update({name: _Switch(name, solver) for name, solver in SOLVERS.items()})
    try:
        yield
    finally:
        for name, entry in SOLVERS.items():
            SOLVERS[name] = entry.solver if isinstance(entry, _Switch) else entry


class _Switch:
    """Stands in the table for a solver class."""

    def __init__(self, method: str, solver: Any) -> None:
        self.method, self.solver = method, solver

    def __getattr__(self, name: str) -> Any:
        return getattr(self.solver, name)

    def __call__(self, **options: Any) -> Any:
        handler = current_handler()
        if handler is None:
            return self.solver(**options)
        return _Solver(handler, self.method, self.solver, options)


@dataclass
class _Solver:
    """Stands in for the solver object that one call of `odeint` would have made."""

    handler: Handler
    method: str
    solver: Any
    options: dict[str, Any]

    def __post_init__(self) -> None:
        from torchdiffeq._impl import misc

        field = self.options["func"]
        # This wrapper only casts and nudges t. `odeint_adjoint` applies it twice.
        while isinstance(field, misc._PerturbFunc):
            field = field.base_func
        self.field: Field = field

    def integrate(self, times: Tensor) -> Tensor:
        from torchdiffeq._impl import misc, solvers

        if self.method in ("implicit_adams", "fixed_adams"):
            self.handler.refuse(
                Refusal(
                    f"the solver {self.method} branches on the state",
                    "Use an explicit solver such as rk4, or an adaptive one such as dopri5.",
                )
            )
        is_fixed = issubclass(self.solver, solvers.FixedGridODESolver)
        callbacks = [getattr(self.options["func"], name) for name in misc._all_callback_names]
        if not is_fixed and any(callback is not misc._null_callback for callback in callbacks):
            self.handler.refuse(
                Refusal(
                    "the field has callbacks, which an exact flow has no steps to call",
                    "Remove the field's callback_* methods for verification.",
                )
            )
        if not is_fixed and self.options.get("min_step", 0) > 0:
            self.handler.refuse(
                Refusal(
                    "min_step makes the solver accept steps of any error, so it may leave the flow",
                    "Leave min_step out, or use a fixed-step solver such as rk4.",
                )
            )
        start, rtol, atol = (self.options[name] for name in ("y0", "rtol", "atol"))
        backwards = isinstance(self.field, misc._ReverseFunc)
        steps = self._run_steps if is_fixed else None
        call = SolverCall(self.method, self.field, start, backwards, rtol, atol, steps)
        return self.handler.solve(call, times)

    def integrate_until_event(self, start: Tensor, event: Field) -> NoReturn:
        self.handler.refuse(Refusal("a solve ends at an event", "Solve over fixed times."))

    def _run_steps(self, times: Tensor, on_step: OnStep) -> Tensor:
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
