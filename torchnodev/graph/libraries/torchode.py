"""Takes over torchode's solves. `solve_ivp` and every adjoint end in `AutoDiffAdjoint.solve`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchnodev.graph.libraries.calls import Handler, OnStep, SolverCall, current_handler
from torchnodev.graph.refusals import Refusal

MODULE = "torchode.adjoints"


@contextmanager
def adapted() -> Iterator[None]:
    adjoint = sys.modules[MODULE].AutoDiffAdjoint
    original = adjoint.solve

    @wraps(original)
    def solve(self: Any, problem: Any, term: Any = None, dt0: Any = None, args: Any = None) -> Any:
        handler = current_handler()
        if handler is None:
            return original(self, problem, term, dt0, args)
        return _solve(handler, original, self, problem, term, dt0, args)

    adjoint.solve = solve
    try:
        yield
    finally:
        adjoint.solve = original


def _solve(
    handler: Handler,
    original: Callable[..., Any],
    solver: Any,
    problem: Any,
    term: Any,
    first_step: Tensor | None,
    args: Any,
) -> Any:
    import torchode

    controller, method = solver.step_size_controller, solver.step_method
    is_fixed = type(controller) is torchode.FixedStepController
    wanted = problem.t_end[:, None] if problem.t_eval is None else problem.t_eval
    ends = torch.stack([problem.t_start, problem.t_end], 1)
    try:
        _require_supported(solver, is_fixed)
        _require_one_clock(ends, wanted, *([first_step] if is_fixed else []))
    except Refusal as refusal:
        handler.refuse(refusal)
    sign = -1 if ends[0, 1] < ends[0, 0] else 1
    equation = method.term if term is None else term
    stats: dict[str, Any] = {}
    equation.init(problem, stats)

    def field(time: Tensor, state: Tensor) -> Tensor:
        times = (sign * time).to(ends.dtype).expand(len(state))
        return sign * equation.vf(times, state, stats, args)

    call = SolverCall(type(method).__name__.lower(), field, problem.y0, sign < 0)
    if is_fixed:
        answers = []

        def run_steps(times: Tensor, on_step: OnStep) -> Tensor:
            watched = _WatchedMethod(method, lambda time, state: on_step(sign * time[0], state))
            parts = {"step_method": watched, "step_size_controller": controller}
            stand_in = SimpleNamespace(**{**vars(solver), **parts})
            answers.append(original(stand_in, problem, term, first_step, args))
            return watched.latest[None]

        handler.solve(replace(call, run_steps=run_steps), sign * ends[0])
        return answers[0]

    times, places = (sign * torch.cat([ends[0], wanted[0]])).unique(return_inverse=True)
    if places[0] != 0 or places[1] != len(times) - 1:
        handler.refuse(Refusal("t_eval reaches outside t_start and t_end", "Keep it between them."))
    states = handler.solve(replace(call, rtol=controller.rtol, atol=controller.atol), times)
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


def _require_one_clock(*times: Tensor | None) -> None:
    if any(part is not None and (part != part[:1]).any() for part in times):
        raise Refusal(
            "the rows of a solve have different times or steps",
            "Give all rows the same, or solve each row on its own.",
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
