"""The method of Dormand and Prince (1980), torchdiffeq's dopri5, with scipy's coefficients.

On a small field, nearly all of a step is Python's overhead. This loop has a quarter of
torchdiffeq's, which is most of what an attack costs.
"""

from bisect import bisect_right
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.graph.simulation.supervisor import Supervisor


class _Tableau(NamedTuple):
    stages: list[Tensor]  # The weights of the earlier slopes. The last stage is the step's end.
    error: Tensor
    interpolation: Tensor  # (4, 7): from the powers 1 to 4 of a share of the step to weights.


def dormand_prince(solve: Supervisor, start: Tensor, times: Tensor) -> Tensor:
    """The (times, rows, size) states. No step passes the end, where the flow may cease to exist."""
    tableau, marks = _tableau(start.device), times.tolist()
    time, step, state, slope = 0.0, solve.first_step, start, solve(0.0, start)
    path, done = [start[None]], 1
    while done < len(marks):
        is_last = step >= marks[-1] - time
        step = marks[-1] - time if is_last else step
        solve.callback_step(time, state, step)
        slopes = [solve.without_lost(slope)]
        for weights in tableau.stages:
            end = _moved(state, step, weights, torch.stack(slopes))
            slopes.append(solve(time, end))
        stacked = torch.stack(slopes)
        with torch.no_grad():
            allowed = torch.add(solve.atol, state.abs().maximum(end.abs()), alpha=solve.rtol)
            error = float(solve.norm(_moved(0 * state, step, tableau.error, stacked) / allowed))
        if error <= 1:
            passed = bisect_right(marks, marks[-1] if is_last else time + step, hi=len(marks) - 1)
            if passed > done:
                shares = (times[done:passed, None] - time) / step
                weights = shares.expand(-1, 4).cumprod(1) @ tableau.interpolation
                path.append(torch.add(state, torch.tensordot(weights, stacked, 1), alpha=step))
            path += [end[None]] * is_last
            time, state, slope, done = time + step, end, slopes[-1], passed + is_last
        factor = 0.9 * max(error, 1e-10) ** -0.2
        step = min(step * min(max(factor, 1 if error <= 1 else 0.2), 10), solve.longest_step)
    return torch.cat(path)


def _moved(state: Tensor, step: float, weights: Tensor, slopes: Tensor) -> Tensor:
    return torch.addmv(state.flatten(), slopes.flatten(1).T, weights, alpha=step).view(state.shape)


@cache
def _tableau(device: torch.device) -> _Tableau:
    from scipy.integrate import RK45

    stages = [*(row[:count] for count, row in enumerate(RK45.A) if count), RK45.B]
    with torch.inference_mode(False):
        *stages, error, interpolation = (
            torch.tensor(part, device=device) for part in (*stages, RK45.E, RK45.P.T)
        )
    return _Tableau(stages, error, interpolation)
