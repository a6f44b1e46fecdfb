"""Takes over torchdyn's solves.

Its `NeuralODE` and its `odeint` end in one of two private loops, which they look up in their
module at every call, with reversed time already negated.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from torchnodev.graph.libraries.calls import (
    Field,
    Handler,
    OnStep,
    SolverCall,
    require_same_tableau,
)
from torchnodev.graph.libraries.patches import diverted, refusing
from torchnodev.graph.refusals import Refusal

MODULE = "torchdyn.numerics.odeint"
_HINT = "Use the solver dopri5, tsit5, rk4, midpoint or euler."
_refuse_hybrid = refusing(
    "odeint_hybrid has events and returns each of its adaptive steps",
    "Use odeint over fixed times, with each jump between two solves.",
)


@contextmanager
def adapted() -> Iterator[None]:
    module = sys.modules[MODULE]
    with (
        diverted(module, "_adaptive_odeint", _adaptive),
        diverted(module, "_fixed_odeint", _fixed),
        # The first step's size branches on the state, and an exact flow has no use for it.
        diverted(module, "init_step", lambda *args, **kwargs: None),
        # `odeint_hybrid` alone makes these, before anything else.
        diverted(module, "EventState", _refuse_hybrid),
    ):
        yield


def _adaptive(
    handler: Handler,
    original: Callable[..., Any],
    field: Field,
    derivative: Tensor,
    start: Tensor,
    first_step: None,
    times: Tensor,
    solver: Any,
    atol: float,
    rtol: float,
    args: Any = None,
    interpolator: Any = None,
    return_all_eval: bool = False,
    seminorm: Any = None,
) -> tuple[Tensor, Tensor]:
    from torchdyn.numerics import DormandPrince45, Tsitouras45
    from torchdyn.numerics.interpolators import FourthOrder

    method = {DormandPrince45: "dopri5", Tsitouras45: "tsit5"}.get(type(solver))
    if method is None:
        raise Refusal(f"torchdyn's {type(solver).__name__} is not supported", _HINT)
    require_same_tableau(_entries(solver), _entries(type(solver)()))
    if interpolator is not None and type(interpolator) is not FourthOrder:
        raise Refusal(
            f"the interpolator {type(interpolator).__name__} may leave the flow",
            'Use the interpolator "4th", or none.',
        )
    if return_all_eval:
        raise Refusal(
            "a solve returns each of its adaptive steps, whose number depends on the input",
            'Leave return_all_eval off, and use the sensitivity "autograd" or "adjoint".',
        )
    _require_ascending(times)

    def timed(time: Tensor, state: Tensor) -> Tensor:
        # The loop's time has one axis.
        return field(time[None], state)

    call = SolverCall(method, timed, start, _is_reversed(field), rtol, atol)
    return times.clone(), handler.solve(call, times)


def _fixed(
    handler: Handler,
    original: Callable[..., Any],
    field: Field,
    start: Tensor,
    times: Tensor,
    solver: Any,
    save_at: Any = (),
    args: Any = None,
) -> tuple[Tensor, Tensor]:
    from torchdyn.numerics.solvers.ode import ImplicitEuler

    method = type(solver).__name__
    if isinstance(solver, ImplicitEuler):
        raise Refusal(f"the solver {method} branches on the state", _HINT)
    if not isinstance(start, Tensor):
        raise Refusal("a solve's state is not one tensor", "Join its parts with torch.cat.")
    _require_ascending(times)
    answers = []

    def run_steps(times: Tensor, on_step: OnStep) -> Tensor:
        latest = start

        def step(field: Field, state: Tensor, time: Tensor, *rest: Any, **options: Any) -> Any:
            nonlocal latest
            on_step(time, state)
            outcome = solver.step(field, state, time, *rest, **options)
            latest = outcome[1]
            return outcome

        watched = SimpleNamespace(step=step)
        answers.append(original(field, start, times, watched, save_at, args or {}))
        return latest[None]

    handler.solve(SolverCall(method, field, start, _is_reversed(field), run_steps=run_steps), times)
    return answers[0]


def _entries(solver: Any) -> list[Tensor]:
    nodes, rows, weights, error_weights = solver.tableau
    return [nodes, *rows, weights, error_weights]


def _require_ascending(times: Tensor) -> None:
    if not (times[1:] > times[:-1]).all():
        raise Refusal("the times of a solve repeat or turn back", "Sort them, and list each once.")


def _is_reversed(field: Field) -> bool:
    """`odeint` and `odeint_symplectic` make a function of their own only to negate the field."""
    return getattr(field, "__name__", None) == "<lambda>" and field.__module__ == MODULE
