"""One run of the user's own code with its real solvers, for the guard.

Nothing is traced or stubbed. Each adaptive solve is only watched: its field's calls are counted and
a few of them are kept. Fixed steps need no watching, since the tracer has run those very steps.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torchdiffeq._impl.scipy_wrapper import ScipyWrapperODESolver
from torchdiffeq._impl.solvers import AdaptiveStepsizeODESolver

from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.libraries import torchdyn, torchode
from torchnodev.graph.libraries.calls import lacks_gradients
from torchnodev.graph.libraries.patches import wrapped
from torchnodev.graph.preservation import preserved
from torchnodev.graph.reachable import Slot
from torchnodev.graph.recording.run import Model, output_tensors
from torchnodev.messages import describe

MOST_CALLS = 50_000  # Of all fields in one run.
CALLS_PER_SOLVE = 2000  # A solve gets more only if at that rate it would end within the limit.
_KEPT_CALLS = 5  # For each solve, evenly spread.
# A solver's first steps are short. In a loop, solves after so many start with the last step size.
_COLD_SOLVES = 4
_LARGEST_COPY = 2**24  # A tensor with more entries is a data set, which no model writes to.


class CouldNotRun(Exception):
    """The message completes the sentence "The model could not be checked, since …"."""


class FieldCall(NamedTuple):
    time: float
    state: Tensor
    derivative: Tensor


@dataclass
class RealSolve:
    """An adaptive solve. Times ascend, as in the graph, and tensors are flat."""

    span: tuple[float, float]
    start: Tensor
    states: dict[float, Tensor] = field(default_factory=dict)  # By output time.
    calls: list[FieldCall] = field(default_factory=list)


class RealRun(NamedTuple):
    output: Tensor  # Flat.
    solves: list[RealSolve]


def real_run(
    model: Model, point: Tensor, deadline: Deadline, tolerance: float | None = None
) -> RealRun:
    """With `tolerance`, no adaptive solver is looser than that. The model is left as found."""
    try:
        return _watched_run(model, point, _Watcher(deadline, tolerance), gradients=False)
    except CouldNotRun as failure:
        if not lacks_gradients(failure.__cause__):
            raise
    return _watched_run(model, point, _Watcher(deadline, tolerance), gradients=True)


def _watched_run(model: Model, point: Tensor, watcher: "_Watcher", gradients: bool) -> RealRun:
    try:
        with (
            preserved(model, point.device, gradients) as writes,
            _entries_kept(writes.snapshot.slots),
            watcher.on(),
        ):
            parts = output_tensors(model(point.clone()))
            output = torch.cat([part.detach().reshape(-1).to(point.device) for part in parts])
    except OutOfTime:
        raise CouldNotRun("the time ran out") from None
    except CouldNotRun:
        raise
    except Exception as error:
        raise CouldNotRun(f"it raised {describe(error)}") from error
    return RealRun(output, watcher.solves)


def narrows_to_float32(model: Model, point: Tensor, deadline: Deadline) -> bool:
    """Whether a model that takes float64 does some of its work in float32."""
    casts = _Narrowing()

    def watched(x: Tensor) -> Any:
        with casts:
            return model(x)

    real_run(watched, point, deadline)
    return casts.seen


class _Narrowing(TorchDispatchMode):
    seen = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(result, "dtype", None) == torch.float32:
            self.seen |= any(getattr(x, "dtype", None) == torch.float64 for x in tree_leaves(args))
        return result


@contextmanager
def _entries_kept(slots: list[Slot]) -> Iterator[None]:
    """Undoes writes into the model's tensors and gradients, which only a trace sees happen."""
    held = {id(value): value for _, _, value in slots if type(value) in (Tensor, nn.Parameter)}
    gradients = [each.grad for each in held.values() if each.is_leaf and each.grad is not None]
    saved = [
        (each.data, each.data.clone())
        for each in (*held.values(), *gradients)
        if each.layout == torch.strided and not each.is_meta and each.numel() <= _LARGEST_COPY
    ]
    random_state = torch.get_rng_state()
    try:
        yield
    finally:
        torch.set_rng_state(random_state)
        for tensor, copy in saved:
            # NaN equals nothing, so it is hidden for a second look.
            if not (tensor.equal(copy) or tensor.nan_to_num().equal(copy.nan_to_num())):
                tensor.copy_(copy)


class _Watcher:
    """Watches the adaptive solves of this thread, in every library of solvers that is in use."""

    def __init__(self, deadline: Deadline, tolerance: float | None) -> None:
        self.solves: list[RealSolve] = []
        self._deadline, self._tolerance, self._calls = deadline, tolerance, 0
        self._next_steps: dict[object, Tensor] = {}  # What the last solve would have taken.

    @contextmanager
    def on(self) -> Iterator[None]:
        places = [
            (AdaptiveStepsizeODESolver, "integrate", self._torchdiffeq),
            (ScipyWrapperODESolver, "integrate", self._torchdiffeq),
        ]
        others: list[tuple[Any, str, Callable[..., Any]]] = []
        if module := sys.modules.get(torchdyn.MODULE):
            others.append((module, "_adaptive_odeint", self._torchdyn))
        if module := sys.modules.get(torchode.MODULE):
            others.append((module.AutoDiffAdjoint, "solve", self._torchode))
        with ExitStack() as stack:
            for place in (*places, *others):
                stack.enter_context(wrapped(*place))
            yield

    def _tightened(self, tolerance: Any, share: float = 1.0) -> Any:
        if self._tolerance is None:
            return tolerance
        most = share * self._tolerance
        return tolerance.clamp(max=most) if isinstance(tolerance, Tensor) else min(tolerance, most)

    def _begin(
        self, function: Callable[..., Any], start: Any, times: list[float], sign: int = 1
    ) -> tuple[RealSolve, Callable[..., Any]]:
        """The record of a new solve, and the field that fills it. `sign` makes time ascend."""
        solve = RealSolve((times[0], times[-1]), _flat(start))
        self.solves.append(solve)
        count, stride = 0, 1

        def is_slow(time: Any) -> bool:
            passed = sign * float(_flat(time)[0]) - times[0]
            return not count * (times[-1] - times[0]) <= MOST_CALLS * passed

        def watched(time: Any, state: Any, *args: Any, **kwargs: Any) -> Any:
            nonlocal count, stride
            count, self._calls = count + 1, self._calls + 1
            if self._calls > MOST_CALLS or (count % CALLS_PER_SOLVE == 0 and is_slow(time)):
                raise CouldNotRun(f"its solves need more than {MOST_CALLS:,} calls of the field")
            self._deadline.check()
            if count % stride:
                return function(time, state, *args, **kwargs)
            # This rounds a Python number to float32, as torchdiffeq does for scipy's solvers.
            instant, before = float(_flat(time)[0]), _flat(state)
            value = function(time, state, *args, **kwargs)
            derivative = torch.as_tensor(value).detach()
            if derivative.numel() != len(before):  # The solver broadcasts it.
                derivative = torch.broadcast_tensors(derivative, torch.as_tensor(state))[0]
            solve.calls.append(FieldCall(sign * instant, before, _flat(derivative) * sign))
            if len(solve.calls) > _KEPT_CALLS:
                solve.calls, stride = solve.calls[1::2], 2 * stride
            return value

        return solve, watched

    def _torchdiffeq(self, original: Callable[..., Any], solver: Any, times: Tensor) -> Tensor:
        function, instants = solver.func, times.tolist()
        solve, solver.func = self._begin(function, solver.y0, instants)
        vars(solver.func).update(
            {name: value for name, value in vars(function).items() if name.startswith("callback_")}
        )
        solver.rtol, solver.atol = self._tightened(solver.rtol), self._tightened(solver.atol, 0.01)
        if len(self.solves) > _COLD_SOLVES and getattr(solver, "first_step", 0) is None:
            solver.first_step = self._next_steps.get(_kind(solver, instants))
        states: Tensor = original(solver, times)
        if hasattr(solver, "rk_state"):
            # A little past the end, or rounding could leave a sliver.
            step = solver.rk_state.dt.detach().clamp(max=1.001 * (instants[-1] - instants[0]))
            self._next_steps = {_kind(solver, instants): step}
        solve.states = _by_time(instants, states)
        return states

    def _torchdyn(
        self,
        original: Callable[..., Any],
        function: Callable[..., Any],
        derivative: Tensor,
        start: Tensor,
        first_step: Tensor,
        times: Tensor,
        solver: Any,
        atol: float,
        rtol: float,
        *rest: Any,
    ) -> Any:
        solve, watched = self._begin(function, start, times.tolist())
        atol, rtol = self._tightened(atol, 0.01), self._tightened(rtol)
        answer = original(watched, derivative, start, first_step, times, solver, atol, rtol, *rest)
        solve.states = _by_time(times.tolist(), answer[1])
        return answer

    def _torchode(
        self,
        original: Callable[..., Any],
        solver: Any,
        problem: Any,
        term: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        controller = solver.step_size_controller
        if not hasattr(controller, "rtol"):
            return original(solver, problem, term, *args, **kwargs)
        first, last = float(problem.t_start[0]), float(problem.t_end[0])
        sign = -1 if last < first else 1
        equation = solver.step_method.term if term is None else term
        solve, watched = self._begin(equation.vf, problem.y0, [sign * first, sign * last], sign)
        own = controller.rtol, controller.atol
        try:
            controller.rtol, controller.atol = map(self._tightened, own, (1.0, 0.01))
            term = SimpleNamespace(init=equation.init, vf=watched)
            solution = original(solver, problem, term, *args, **kwargs)
        finally:
            controller.rtol, controller.atol = own
        if len(problem.y0) > 1:  # Each row has a time of its own, and the graph has one for all.
            solve.calls = []
        if solution.status.any():
            raise CouldNotRun("torchode did not finish a solve")
        solve.states = _by_time((sign * solution.ts[0]).tolist(), solution.ys.transpose(0, 1))
        return solution


def _kind(solver: Any, times: list[float]) -> object:
    return type(solver), solver.y0.shape, f"{times[-1] - times[0]:.6g}"


def _flat(values: Any) -> Tensor:
    """A copy, since the solver or the field may write to the original."""
    return torch.as_tensor(values).detach().reshape(-1).clone()


def _by_time(times: list[float], states: Tensor) -> dict[float, Tensor]:
    if len(times) != len(states):
        return {}
    return dict(zip(times, _flat(states).view(len(times), -1), strict=True))
