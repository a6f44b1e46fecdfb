"""Takes over torchdyn's solves.

Its `NeuralODE` and its `odeint` end in one of two private loops, which they look up in their
module at every call, with reversed time already negated.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from torchnodev.graph.libraries.calls import Field, Handler, OnStep, SolverCall, current_handler
from torchnodev.graph.refusals import Refusal

MODULE = "torchdyn.numerics.odeint"
_HINT = "Use the solver dopri5, tsit5, rk4, midpoint or euler."


@contextmanager
def adapted() -> Iterator[None]:
    names = vars(sys.modules[MODULE])
    stand_ins: dict[str, Callable[..., Any]] = {
        "_adaptive_odeint": _adaptive,
        "_fixed_odeint": _fixed,
        # The first step's size branches on the state, and an exact flow has no use for it.
        "init_step": lambda *args, **kwargs: None,
    }
    originals = {name: names[name] for name in stand_ins}
    names.update({name: _switch(originals[name], stand_ins[name]) for name in stand_ins})
    try:
        yield
    finally:
        names.update(originals)


def _switch(original: Callable[..., Any], stand_in: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(original)
    def switch(*args: Any, **kwargs: Any) -> Any:
        handler = current_handler()
        if handler is None:
            return original(*args, **kwargs)
        return stand_in(handler, original, *args, **kwargs)

    return switch


def _adaptive(
    handler: Handler,
    original: Callable[..., Any],
    field: Field,
    derivative: Tensor,
    start: Tensor,
    first_step: None,
    times: Tensor,
    solver: Any,
    atol: float = 1e-4,
    rtol: float = 1e-4,
    args: Any = None,
    interpolator: Any = None,
    return_all_eval: bool = False,
    seminorm: Any = None,
) -> tuple[Tensor, Tensor]:
    from torchdyn.numerics import DormandPrince45, Tsitouras45

    method = {DormandPrince45: "dopri5", Tsitouras45: "tsit5"}.get(type(solver))
    if method is None:
        handler.refuse(Refusal(f"torchdyn's {type(solver).__name__} is not supported", _HINT))
    if return_all_eval:
        handler.refuse(
            Refusal(
                "a solve returns each of its adaptive steps, whose number depends on the input",
                'Leave return_all_eval off, and use the sensitivity "autograd" or "adjoint".',
            )
        )
    if not (times[1:] > times[:-1]).all():
        handler.refuse(Refusal("the times of a solve repeat or turn back", "Sort them."))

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
    method = type(solver).__name__
    if method == "ImplicitEuler":
        handler.refuse(Refusal(f"the solver {method} branches on the state", _HINT))
    if not isinstance(start, Tensor) or times.dim() != 1:
        handler.refuse(
            Refusal(
                "a solve's state is not one tensor with one list of times",
                "Join the state's parts with torch.cat, and solve over one list of times.",
            )
        )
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


def _is_reversed(field: Field) -> bool:
    """`odeint` makes a function of its own only to negate the field."""
    name = getattr(field, "__qualname__", None)
    return name == "odeint.<locals>.<lambda>" and field.__module__ == MODULE
