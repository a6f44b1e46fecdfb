"""The decomposition function of a field, and the ODE of twice the size that it defines.

Take a state in the box [lower, upper] that touches the face x_i = lower_i. If the Jacobian bounds
hold on that box, then f_i(x) ≥ g_i(lower, upper) by the mean value theorem. So while
lower' = g(lower, upper) and upper' = g(upper, lower), no trajectory crosses a face.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Graph
from torchnodev.graph.simulation.supervisor import Supervisor

TOLERANCE = 1e-8  # The solver's, both relative and absolute.
_SAMPLES = 16  # Evenly spaced times at which a solution is read, besides the solver's steps.


class Decomposition(NamedTuple):
    """g_i(x, y) = f_i(ξ) + Σ_j shift_ij (x_j − y_j), where ξ_j is x_j if rising_ij, else y_j."""

    rising: Tensor  # (cells, size, size), true on the diagonal.
    shift: Tensor  # (cells, size, size), not finite where the Jacobian bounds are of no use.

    @classmethod
    def of(cls, jacobian: Box) -> "Decomposition":
        size, device = jacobian.lower.shape[-1], jacobian.lower.device
        rising = (jacobian.upper >= -jacobian.lower) | torch.eye(size, device=device).bool()
        return cls(rising, _least_shift(rising, jacobian))

    def exists(self) -> Tensor:
        return self.shift.isfinite().flatten(1).all(1)

    def suits(self, jacobian: Box) -> Tensor:
        """Whether it also serves these bounds, up to their rounding."""
        excess = _least_shift(self.rising, jacobian) - self.shift
        return (excess <= 1e-13 * jacobian.magnitude().nan_to_num(0, 0)).flatten(1).all(1)

    def take(self, cells: Tensor) -> "Decomposition":
        return Decomposition(self.rising[cells], self.shift[cells])

    def slopes(self, field: Graph, ends: Tensor) -> Tensor:
        """g(lower, upper) and g(upper, lower), from the (cells, 2, size) ends."""
        others = ends.flip(1)
        corners = torch.where(self.rising[:, None], ends[:, :, None], others[:, :, None])
        values = output_value(field, corners.flatten(0, 2)).reshape(corners.shape)
        return torch.baddbmm(values.diagonal(dim1=2, dim2=3), ends - others, self.shift.mT)


def _least_shift(rising: Tensor, jacobian: Box) -> Tensor:
    """The shift that gives each entry off the diagonal one sign."""
    shift = torch.where(rising, -jacobian.lower, jacobian.upper).clamp_min(0)
    # Solutions need not be unique if an entry is unbounded, unless it only damps its own state.
    shift = shift.where(jacobian.magnitude() < math.inf, math.nan)
    unique = jacobian.upper.diagonal(dim1=1, dim2=2) < math.inf
    shift.diagonal(dim1=1, dim2=2).copy_(torch.where(unique, 0.0, math.nan))
    return shift


class Passage(NamedTuple):
    """(cells, size) boxes: the one at a stretch's end, and one round all on the way."""

    end: Box
    swept: Box


def solve_embedding(
    field: Graph,
    decomposition: Decomposition,
    start: Box,
    duration: float,
    least_steps: float,
    deadline: Deadline,
) -> Passage:
    """Solve for all cells at once. One that blows up or exhausts the step budget gives NaN."""
    embedding = _Embedding(field, decomposition)
    ends = torch.cat(start, 1)
    path = Supervisor(embedding, TOLERANCE, duration / least_steps, deadline).run(
        _by_torchdiffeq,
        torch.cat([ends, torch.zeros_like(ends[:1])]),
        torch.linspace(0, duration, _SAMPLES + 1, dtype=ends.dtype, device=ends.device),
    )[:, :-1]
    visited = torch.cat([path, torch.stack([state for _, state in embedding.visits])])
    least, most, moves = visited.amin(0), visited.amax(0), path.diff(dim=0)
    curvature = moves.diff(dim=0).abs().amax(0)
    # Between its samples, an end that may turn gets eight times the room that a parabola needs.
    turns = (moves.amin(0) <= 2 * curvature) & (moves.amax(0) >= -2 * curvature)
    room = torch.where(turns, curvature, 0)
    # An end that moves in a straight line, as time and captured constants do, is solved exactly.
    error = torch.minimum(TOLERANCE * (path[-1].abs() + (most - least)), _SAMPLES**2 * curvature)
    end = _hull(path[-1] - error, path[-1] + error)
    swept = _hull(
        torch.minimum(least - room, path[-1] - error), torch.maximum(most + room, path[-1] + error)
    )
    return Passage(end, swept)


def _by_torchdiffeq(solve: Supervisor, start: Tensor, times: Tensor) -> Tensor:
    options = {
        "norm": solve.norm,
        "first_step": solve.first_step,
        "max_step": solve.longest_step,
        "step_t": times[-1:],  # No step passes the end, beyond which the flow may not exist.
    }
    tolerances = {"rtol": solve.rtol, "atol": solve.atol}
    return odeint(solve, start, times, **tolerances, method="dopri5", options=options)


class _Embedding:
    """The embedded field on (cells + 1, 2 size) states. The last row is the time.

    It remembers the states of the steps that the solver kept, their inner stages included.
    """

    def __init__(self, field: Graph, decomposition: Decomposition) -> None:
        self.field, self.decomposition = field, decomposition
        self.visits: list[tuple[float, Tensor]] = []

    def __call__(self, state: Tensor) -> Tensor:
        ends, time = state[:-1], float(state[-1, 0])
        while self.visits and self.visits[-1][0] > time:  # The solver went back on a step.
            self.visits.pop()
        self.visits.append((time, ends))
        slopes = self.decomposition.slopes(self.field, ends.unflatten(1, (2, -1)))
        return torch.cat([slopes.flatten(1), torch.ones_like(state[-1:])])


def _hull(least: Tensor, most: Tensor) -> Box:
    """One box round both ends, which the solver's error can swap when they are close."""
    return Box(torch.minimum(*least.chunk(2, 1)), torch.maximum(*most.chunk(2, 1)))
