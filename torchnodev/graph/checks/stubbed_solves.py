"""Runs a model on plain values, with stubs for its adaptive solves, and probes their fields."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NoReturn

import torch
from torch import Tensor

from torchnodev.graph.checks.purity import call_pure_field
from torchnodev.graph.libraries.calls import Field, SolverCall, in_state_shape
from torchnodev.graph.recording.stubs import probe_state, probe_time, stub_solution
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.time_limit import check_time

# Where to call the fields that switch with t, by the first and last time of their solves.
ProbeTimes = dict[tuple[float, float], list[float]]


def times_to_probe(times: Sequence[float], planned: ProbeTimes) -> list[float]:
    return planned.get((times[0], times[-1]), [probe_time(times)]) if len(times) > 1 else []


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
        if call.field_by_rows is not None:
            _require_separate_rows(*call.field_by_rows, call.start.detach())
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


def _require_separate_rows(field: Field, time: Tensor, state: Tensor) -> None:
    """Each row adapts its own steps, so it would read another row's state and t at another time.

    Some rows are set to NaN, which spreads to whatever reads them, even through a ReLU that is off.
    Any two rows differ in a bit of their numbers, so each is tried against each other.
    """
    if len(state) == 1:
        return
    undefined = in_state_shape(field(time, state.clone()), state).isnan()
    rows = torch.arange(len(state), device=state.device)
    for bit, side in product(range((len(state) - 1).bit_length()), (0, 1)):
        marked = (rows >> bit) % 2 == side
        value = field(time.where(~marked, math.nan), state.where(~marked[:, None], math.nan))
        if (in_state_shape(value, state).isnan() & ~undefined)[~marked].any():
            raise Refusal(
                "a row's field reads the state or t of another row, which torchode steps apart",
                "Use each row's own t, as in t[:, None], and join rows that interact into one.",
            )
