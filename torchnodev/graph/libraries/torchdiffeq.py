"""Takes over torchdiffeq's solves, however `odeint` was imported.

torchdiffeq looks its solver up in a private table at every call, with tuple states already
flattened and reversed time already negated.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchnodev.errors import TorchNODEVError
from torchnodev.graph.libraries.calls import Field, Handler, OnStep, SolverCall, lacks_gradients
from torchnodev.graph.libraries.patches import current_handler, diverted, refusing
from torchnodev.graph.refusals import Refusal

_OLDEST = 0, 2, 5
_HINT = "Use an explicit solver such as rk4, or an adaptive one such as dopri5."
_refuse_dense = refusing(
    "odeint_dense returns a function of its adaptive steps, which depend on the input",
    "Use odeint, and give it the times at which you read the solution.",
)


@contextmanager
def adapted() -> Iterator[None]:
    _require_recent_version()
    module = import_module("torchdiffeq._impl.odeint")
    table = module.SOLVERS
    table.update({name: _Diversion(name, solver) for name, solver in table.items()})
    try:
        # `odeint_dense` alone takes its solver by this name, and not from the table.
        with diverted(module, "Dopri5Solver", _refuse_dense):
            yield
    finally:
        for name, entry in table.items():
            table[name] = entry.solver if isinstance(entry, _Diversion) else entry


def _require_recent_version() -> None:
    version = getattr(import_module("torchdiffeq"), "__version__", "0")
    if tuple(map(int, re.findall(r"\d+", version)[:3])) < _OLDEST:
        oldest = ".".join(map(str, _OLDEST))
        raise TorchNODEVError(
            f"torchdiffeq {version} is too old: TorchNODEV takes over its solvers, and needs "
            f"{oldest} or later for that. Run pip install 'torchdiffeq>={oldest},<0.3'."
        )


class _Diversion:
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

        # This loop reports each step to `callback_step`, whatever the subclass's rule for a step.
        is_fixed = getattr(self.solver, "integrate", None) is solvers.FixedGridODESolver.integrate
        try:
            self._require_supported(is_fixed)
        except Refusal as refusal:
            self.handler.refuse(refusal)
        start, rtol, atol = (self.options[name] for name in ("y0", "rtol", "atol"))
        backwards = isinstance(self.field, misc._ReverseFunc)
        steps = self._run_steps if is_fixed else None
        step_size = self.options.get("step_size")
        call = SolverCall(self.method, self.field, start, backwards, rtol, atol, steps, step_size)
        try:
            return self.handler.solve(call, times)
        except RuntimeError as error:
            if not (start.requires_grad and lacks_gradients(error)):
                raise
        # Models are run with gradients off, but this one counts on torch's default.
        with torch.enable_grad():
            return self.handler.solve(replace(call, needs_gradients=True), times)

    def integrate_until_event(self, start: Tensor, event: Field) -> NoReturn:
        self.handler.refuse(Refusal("a solve ends at an event", "Solve over fixed times."))

    def _require_supported(self, is_fixed: bool) -> None:
        from torchdiffeq._impl import misc

        if self.method in ("implicit_adams", "fixed_adams"):
            raise Refusal(f"the solver {self.method} branches on the state", _HINT)
        if is_fixed:
            return
        if not self.solver.__module__.startswith("torchdiffeq."):
            raise Refusal(f"the solver {self.method} is not one of torchdiffeq's own", _HINT)
        callbacks = [getattr(self.options["func"], name) for name in misc._all_callback_names]
        if any(callback is not misc._null_callback for callback in callbacks):
            raise Refusal(
                "the field has callbacks, which an exact flow has no steps to call",
                "Remove the field's callback_* methods for verification.",
            )
        if self.options.get("min_step", 0) > 0:
            raise Refusal(
                "min_step makes the solver accept steps of any error, so it may leave the flow",
                "Leave min_step out, or use a fixed-step solver such as rk4.",
            )

    def _run_steps(self, times: Tensor, on_step: OnStep) -> Tensor:
        wrapped = self.options["func"]

        def field(time: Tensor, state: Tensor, perturb: Any = None) -> Tensor:
            if perturb is not None and perturb.value:
                return wrapped(time, state, perturb=perturb)
            return self.field(time.to(state.dtype), state)

        def callback_step(time: Tensor, state: Tensor, step: Tensor) -> None:
            # A grid from `step_size` may turn back too, but only by a rounding.
            if self.options.get("grid_constructor") is not None and step < 0:
                self.handler.refuse(Refusal("the times of a solve's grid turn back", "Sort them."))
            writes = _writes(state)
            wrapped.callback_step(time, state, step)
            if _writes(state) != writes:
                self.handler.refuse(
                    Refusal(
                        "callback_step changes the state, which then has two values at one time",
                        "Solve up to that time, change the state, and solve on from there.",
                    )
                )
            on_step(time, state)

        field.callback_step = callback_step  # type: ignore[attr-defined]
        return self.solver(**{**self.options, "func": field}).integrate(times)


def _writes(state: Tensor) -> int:
    return 0 if state.is_inference() else state._version
