"""torchdiffeq on a batch whose rows may blow up, be stiff or be NaN.

The solver takes one step for all rows, so one bad row would stall the rest. Instead each step is
paid from a credit that progress refills. When the credit is spent, the rows that hold the step
back are given up: they stand still from then on, and end as NaN.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchnodev.deadline import Deadline

# Steps for a solve at tolerance 1. A fifth-order method needs tolerance^(−1/5) times as many.
_BUDGET = 100
# The share of the budget that may be spent with no progress, as on a fast transient.
_CREDIT = 0.1


class _NoRowLeft(Exception):
    pass


class _Supervisor:
    """The field, the error norm and the step callback of one solve."""

    def __init__(
        self,
        field: Callable[[Tensor], Tensor],
        lost: Tensor,
        duration: float,
        budget: float,
        deadline: Deadline,
        steps: dict[float, Tensor] | None,
    ) -> None:
        self.visited = steps
        self.field, self.duration, self.budget, self.deadline = field, duration, budget, deadline
        self.lost, self.any_lost = lost, bool(lost.any())
        self.errors = torch.zeros(len(lost), device=lost.device)
        self.credit, self.progress, self.steps = _CREDIT * budget, 0.0, 0

    def __call__(self, time: Tensor, state: Tensor) -> Tensor:
        slope = self.field(state)
        return slope.masked_fill(self.lost[:, None], 0) if self.any_lost else slope

    def norm(self, relative_errors: Tensor) -> Tensor:
        """The worst row's error. NaN rejects the step, which may just have been too long."""
        errors = relative_errors.detach().square().mean(1).sqrt().nan_to_num(1e30, 1e30)
        self.errors = errors.masked_fill(self.lost, 0)
        return self.errors.max()

    def callback_step(self, time: Tensor, state: Tensor, step: Tensor) -> None:
        self.deadline.check()
        if self.visited is not None:
            self.visited[float(time)] = state
        progress = float(time) / self.duration
        earned = self.budget * (progress - self.progress)
        self.credit = min(max(self.credit - 1, 0) + earned, _CREDIT * self.budget)
        self.progress, self.steps = progress, self.steps + 1
        # After a small error the step grows by itself, and no row is to blame.
        if (self.credit < 1 or step < 1e-13 * time) and (worst := self.errors.max()) > 0.1:
            # Within 2⁵ of the worst error, a row needs a step at most twice as long.
            self.lost, self.any_lost = self.lost | (self.errors > worst / 32), True
        stuck = self.steps > 2 * self.budget or time + step <= time
        if stuck or (self.any_lost and self.lost.all()) or not state.isfinite().all():
            raise _NoRowLeft


def integrate(
    field: Callable[[Tensor], Tensor],
    start: Tensor,
    times: Tensor,
    *,
    tolerance: float,
    longest_step: float,
    deadline: Deadline,
    steps: dict[float, Tensor] | None = None,
) -> Tensor:
    """The (times, rows, size) states of x' = field(x). `times` ascend from 0.

    `steps` is filled with the time and the states at which each of the solver's steps starts.
    """
    duration = float(times[-1])
    with torch.no_grad():
        reach = torch.maximum(start.abs(), field(start).abs() * duration).amax(1)
    lost = ~reach.isfinite()
    supervisor = _Supervisor(field, lost, duration, _BUDGET * tolerance**-0.2, deadline, steps)
    options = {
        "norm": supervisor.norm,
        "first_step": min(longest_step / 4, duration),
        "max_step": longest_step,
        "step_t": times[-1:],  # No step passes the end, beyond which the flow may not exist.
    }
    try:
        states = odeint(
            supervisor,
            start.masked_fill(lost[:, None], 0),
            times,
            rtol=tolerance,
            # Small states get a smaller absolute tolerance.
            atol=tolerance * reach.nan_to_num(1).clamp(1e-3, 1)[:, None],
            method="dopri5",
            options=options,
        )
    except _NoRowLeft:
        return (start * math.nan).expand(len(times), -1, -1)
    return states.masked_fill(supervisor.lost[:, None], math.nan)
