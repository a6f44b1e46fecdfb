"""Watches an adaptive solve of a batch whose rows may blow up, be stiff or be NaN.

The solver takes one step for all rows, so one bad row would stall the rest. Instead each step is
paid from a credit that progress refills. When the credit is spent, the rows that hold the step
back are given up: they stand still from then on, and end as NaN.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchnodev.deadline import Deadline

# Steps for a solve at tolerance 1. A fifth-order method needs tolerance^(−1/5) times as many.
_BUDGET = 100
# The share of the budget that may be spent with no progress, as on a fast transient.
_CREDIT = 0.1

# From a supervisor, the start and the times to the (times, rows, size) states.
Stepper = Callable[["Supervisor", Tensor, Tensor], Tensor]


class _NoRowLeft(Exception):
    pass


class Supervisor:
    """One solve of x' = field(x): its field, error norm and callback, as torchdiffeq takes them.

    `steps` is filled with the time and the states at which each of the solver's steps starts.
    A solve that stands for several `flows` has the budget of them all.
    """

    def __init__(
        self,
        field: Callable[[Tensor], Tensor],
        tolerance: float,
        longest_step: float,
        deadline: Deadline,
        steps: dict[float, Tensor] | None = None,
        flows: int = 1,
    ) -> None:
        self.rtol, self.longest_step = tolerance, longest_step
        self._field, self._deadline, self._steps = field, deadline, steps
        budget = _BUDGET * tolerance**-0.2
        self._budget, self._most_credit = flows * budget, _CREDIT * budget
        self._credit, self._progress, self._count = self._most_credit, 0.0, 0

    def run(self, stepper: Stepper, start: Tensor, times: Tensor) -> Tensor:
        """The (times, rows, size) states. `times` ascend from 0."""
        self._duration = float(times[-1])
        with torch.no_grad():
            reach = torch.maximum(start.abs(), self._field(start).abs() * self._duration).amax(1)
        self._lost, self._errors = ~reach.isfinite(), torch.zeros_like(reach)
        self._any_lost = bool(self._lost.any())
        self.first_step = min(self.longest_step / 4, self._duration)
        # Small states get a smaller absolute tolerance.
        self.atol = self.rtol * reach.nan_to_num(1).clamp(1e-3, 1)[:, None]
        try:
            states = stepper(self, self.without_lost(start), times)
        except _NoRowLeft:
            return (start * math.nan).expand(len(times), -1, -1)
        return self.without_lost(states, math.nan)

    def __call__(self, time: Tensor | float, state: Tensor) -> Tensor:
        return self.without_lost(self._field(state))

    def without_lost(self, values: Tensor, filler: float = 0.0) -> Tensor:
        return values.masked_fill(self._lost[:, None], filler) if self._any_lost else values

    def norm(self, relative_errors: Tensor) -> Tensor:
        """The worst row's error. NaN rejects the step, which may just have been too long."""
        errors = relative_errors.detach().square().mean(1).sqrt().nan_to_num(1e30, 1e30)
        self._errors = errors.masked_fill(self._lost, 0)
        return self._errors.max()

    def callback_step(self, time: Tensor | float, state: Tensor, step: Tensor | float) -> None:
        self._deadline.check()
        time, step = float(time), float(step)
        if self._steps is not None:
            self._steps[time] = state
        progress = time / self._duration
        earned = self._budget * (progress - self._progress)
        self._credit = min(max(self._credit - 1, 0) + earned, self._most_credit)
        self._progress, self._count = progress, self._count + 1
        # After a small error the step grows by itself, and no row is to blame.
        if (self._credit < 1 or step < 1e-13 * time) and (worst := self._errors.max()) > 0.1:
            # Within 2⁵ of the worst error, a row needs a step at most twice as long.
            self._lost, self._any_lost = self._lost | (self._errors > worst / 32), True
        stuck = self._count > 2 * self._budget or time + step <= time
        if stuck or (self._any_lost and self._lost.all()) or not state.isfinite().all():
            raise _NoRowLeft
