"""What stands in for an adaptive solve when the model is run. A real one may never end."""

from collections.abc import Sequence
from typing import NoReturn

import torch
from torch import Tensor

from torchnodev.graph.checks.purity import call_pure_field
from torchnodev.graph.libraries.calls import SolverCall
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.time_limit import check_time

# A stubbed solve adds this to the state from each output time to the next.
DRIFT = 1 / 16

# Where to call the fields that switch with t, by the first and last time of their solves.
ProbeTimes = dict[tuple[float, float], list[float]]


def stub_solution(start: Tensor, count: int) -> Tensor:
    return torch.stack([start + index * DRIFT if index else start for index in range(count)])


def probe_state(start: Tensor) -> Tensor:
    """Where a field is compared: off the start, which may be the same for the whole box."""
    places = torch.arange(1, start.numel() + 1, dtype=torch.float64, device=start.device)
    return start.detach() + (places.sin_() / 8).to(start.dtype).view(start.shape)


def probe_time(times: Sequence[float]) -> float:
    return times[0] + 0.618 * (times[-1] - times[0])


def times_to_probe(times: Sequence[float], planned: ProbeTimes) -> list[float]:
    return planned.get((times[0], times[-1]), [probe_time(times)]) if len(times) > 1 else []


def in_state_shape(derivative: Tensor, state: Tensor) -> Tensor:
    """The field's value as a solver would broadcast it."""
    if not isinstance(derivative, Tensor):
        raise TypeError(f"the ODE's field returns a {type(derivative).__name__}, not a tensor")
    if derivative.shape == state.shape:
        return derivative
    try:
        spare = max(0, derivative.dim() - state.dim())
        return derivative.reshape(derivative.shape[spare:]).expand(state.shape)
    except RuntimeError:
        raise ValueError(
            f"the ODE's field returns the shape {tuple(derivative.shape)} for a state of shape "
            f"{tuple(state.shape)}"
        ) from None


class StubbedSolves:
    """Runs fixed-step solves, stubs the others, and keeps each of their fields' probed values."""

    def __init__(self, with_purity: bool = False, probe_times: ProbeTimes | None = None) -> None:
        self._with_purity, self._probe_times = with_purity, probe_times or {}
        self.derivatives: list[Tensor] = []
        self.field_may_keep_state = False

    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        check_time()
        if call.run_steps:
            return call.run_steps(times, lambda time, state: check_time())
        for instant in times_to_probe(times.tolist(), self._probe_times):
            state = probe_state(call.start).requires_grad_(call.needs_gradients)
            time = state.new_tensor(instant)
            if self._with_purity:
                derivative, may_keep_state = call_pure_field(call.field, time, state)
                self.field_may_keep_state |= may_keep_state
            else:
                derivative = call.field(time, state)
            self.derivatives.append(in_state_shape(derivative, state).detach().clone())
        return stub_solution(call.start, len(times))

    def refuse(self, refusal: Refusal) -> NoReturn:
        raise refusal.located("odeint")
