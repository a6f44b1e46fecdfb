"""Takes over torchode's solves. `solve_ivp` and every adjoint end in `AutoDiffAdjoint.solve`."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchnodev.graph.libraries.calls import (
    Handler,
    OnStep,
    SolverCall,
    require_same_tableau,
)
from torchnodev.graph.libraries.patches import diverted, refusing
from torchnodev.graph.refusals import Refusal

MODULE = "torchode.adjoints"
_refuse_unseen = refusing(
    "a torchode solve runs through a `solve` that was saved earlier, or a loop of your own",
    "Keep the solver itself, and call solver.solve(...) in the model.",
)


@contextmanager
def adapted() -> Iterator[None]:
    import torchode as to

    with ExitStack() as stack:
        stack.enter_context(diverted(to.AutoDiffAdjoint, "solve", _solve))
        # Only a solve that has gone past `_solve` reaches these.
        for controller in (to.FixedStepController, to.IntegralController, to.PIDController):
            stack.enter_context(diverted(controller, "init", _refuse_unseen))
        yield


def _solve(
    handler: Handler,
    original: Callable[..., Any],
    solver: Any,
    problem: Any,
    term: Any = None,
    dt0: Tensor | None = None,
    args: Any = None,
) -> Any:
    import torchode

    controller, method = solver.step_size_controller, solver.step_method
    is_fixed = type(controller) is torchode.FixedStepController
    wanted = problem.t_end[:, None] if problem.t_eval is None else problem.t_eval
    ends = torch.stack([problem.t_start, problem.t_end], 1)
    _require_supported(solver, is_fixed)
    _require_same_times(ends, wanted, dt0 if is_fixed else None)
    sign = -1 if ends[0, 1] < ends[0, 0] else 1
    times, places = (sign * torch.cat([ends[0], wanted[0]])).unique(return_inverse=True)
    if places[0] != 0 or places[1] != len(times) - 1:
        raise Refusal("t_eval reaches outside t_start and t_end", "Keep it between them.")
    if is_fixed and dt0 is not None and len(times) > 1 and not (sign * dt0 > 0).all():
        raise Refusal("dt0 does not point from t_start to t_end", "Give it the sign of their gap.")
    equation = method.term if term is None else term
    stats: dict[str, Any] = {}
    equation.init(problem, stats)

    def rate(row_times: Tensor, state: Tensor) -> Any:
        if type(equation) is not torchode.ODETerm:
            return equation.vf(row_times, state, stats, args)
        # This term never reads its counts of calls, which would look like a state if they lasted.
        counts: dict[str, Any] = {}
        equation.init(problem, counts)
        return equation.vf(row_times, state, counts, args)

    def field(time: Tensor, state: Tensor) -> Tensor:
        row_times = (sign * time).to(ends.dtype).expand(len(state))
        return sign * rate(row_times, state)

    call = SolverCall(type(method).__name__.lower(), field, problem.y0, sign < 0)
    if is_fixed:
        answers = []

        def run_steps(times: Tensor, on_step: OnStep) -> Tensor:
            watched = _WatchedMethod(method, lambda time, state: on_step(sign * time[0], state))
            parts = {"step_method": watched, "step_size_controller": _undiverted(controller)}
            stand_in = SimpleNamespace(**{**vars(solver), **parts})
            answers.append(original(stand_in, problem, term, dt0, args))
            return watched.latest[None]

        handler.solve(replace(call, run_steps=run_steps, step_size=dt0), sign * ends[0])
        return answers[0]

    call = replace(call, rtol=controller.rtol, atol=controller.atol)
    states = handler.solve(replace(call, field_by_rows=(rate, problem.t_start)), times)
    status = torch.zeros_like(ends[:, 0], dtype=torch.long)
    # An exact flow takes no steps, so the counts that torchode keeps of them are left out.
    return torchode.Solution(wanted, states[places[2:]].transpose(0, 1).contiguous(), {}, status)


def _require_supported(solver: Any, is_fixed: bool) -> None:
    import torchode

    controller, method = solver.step_size_controller, solver.step_method
    if solver.max_steps is not None or getattr(controller, "dt_min", None) is not None:
        raise Refusal(
            "with max_steps or dt_min, torchode may return a solve that it has not finished",
            "Leave them unset for verification.",
        )
    is_adaptive = type(controller) in (torchode.IntegralController, torchode.PIDController)
    estimates_its_error = type(method) in (torchode.Dopri5, torchode.Tsit5, torchode.Heun)
    if not (is_fixed or (is_adaptive and estimates_its_error)):
        raise Refusal(
            f"torchode's {type(method).__name__} with {type(controller).__name__} is not supported",
            "Use Dopri5, Tsit5 or Heun with one of its own controllers, or FixedStepController.",
        )
    if not is_fixed:
        tableaus = method.tableau, type(method).TABLEAU
        require_same_tableau(*([each.c, each.a, each.b, each.b_err] for each in tableaus))


def _require_same_times(*times: Tensor | None) -> None:
    if any(part is not None and part.dim() and (part != part[:1]).any() for part in times):
        raise Refusal(
            "the rows of a solve have different times or steps",
            "Give all rows the same, or solve each row on its own.",
        )


def _undiverted(controller: Any) -> SimpleNamespace:
    return SimpleNamespace(
        init=partial(inspect.unwrap(type(controller).init), controller),
        adapt_step_size=controller.adapt_step_size,
        merge_states=controller.merge_states,
    )


class _WatchedMethod:
    """A step method that reports the time and state before each step."""

    latest: Tensor

    def __init__(self, method: Any, on_step: OnStep) -> None:
        self._method, self._on_step = method, on_step

    def __getattr__(self, name: str) -> Any:
        return getattr(self._method, name)

    def step(
        self, term: Any, running: Tensor, state: Tensor, time: Tensor, *rest: Any, **options: Any
    ) -> Any:
        self._on_step(time, state)
        outcome = self._method.step(term, running, state, time, *rest, **options)
        self.latest = outcome[0].y
        return outcome
