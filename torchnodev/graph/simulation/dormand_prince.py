"""The method of Dormand and Prince (1980), torchdiffeq's dopri5, with scipy's coefficients.

On a small field, nearly all of a step is Python's overhead. This loop has about a third of
torchdiffeq's, which would be most of what an attack costs.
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
        is_last = 1.01 * step >= marks[-1] - time  # Or rounding could leave a sliver.
        step = marks[-1] - time if is_last else step
        solve.callback_step(time, state, step)
        flat, slopes = state.flatten(), [solve.without_lost(slope).flatten()]
        for weights in tableau.stages:
            end = torch.addmv(flat, torch.stack(slopes).T, weights, alpha=step).view(start.shape)
            end_slope = solve(time, end)
            slopes.append(end_slope.flatten())
        stacked = torch.stack(slopes)
        with torch.no_grad():
            allowed = torch.add(solve.atol, state.abs().maximum(end.abs()), alpha=solve.rtol)
            error = float(solve.norm((step * tableau.error @ stacked).view(start.shape) / allowed))
        if error <= 1:
            passed = bisect_right(marks, marks[-1] if is_last else time + step, hi=len(marks) - 1)
            if passed > done:
                shares = (times[done:passed, None] - time) / step
                weights = shares.expand(-1, 4).cumprod(1) @ tableau.interpolation
                path.append(torch.addmm(flat, weights, stacked, alpha=step).view(-1, *start.shape))
            path += [end[None]] * is_last
            time, state, slope, done = time + step, end, end_slope, passed + is_last
        factor = 0.9 * max(error, 1e-10) ** -0.2
        step = min(step * min(max(factor, 1 if error <= 1 else 0.2), 10), solve.longest_step)
    return torch.cat(path)


@cache
def _tableau(device: torch.device) -> _Tableau:
    from scipy.integrate import RK45

    stages = [*(row[:count] for count, row in enumerate(RK45.A) if count), RK45.B]
    with torch.inference_mode(False):
        *stages, error, interpolation = (
            torch.tensor(part, device=device) for part in (*stages, RK45.E, RK45.P.T)
        )
    return _Tableau(stages, error, interpolation)
