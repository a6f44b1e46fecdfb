"""Projected gradient descent on each row of a property, for models with many inputs."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import cast, pulled_in, stepped_down
from torchnodev.arithmetic.cut_boxes import CutBox
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.affine import solve_affine_flows
from torchnodev.bounds.fusion import fuse
from torchnodev.bounds.margins import with_margins
from torchnodev.deadline import Deadline
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.casting import in_float32
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Flow
from torchnodev.properties.specification import Specification

_ROWS = 16  # The most rows that are attacked.
_KEPT_ROWS = 3  # The rows that go on after the first round.
_FLOW_STEPS = 4
# Restarts for each row, and steps, in the first round and in the second.
_ROUNDS = (1, 10), (6, 40)
_ROUNDS_WITH_FLOWS = (1, 4), (2, 16)
_MORE_RESTARTS = 8  # Times as many, in a thorough attack.


class TargetedAttack:
    """Searches a rough float32 copy of the model. What it finds has yet to be confirmed."""

    def __init__(self, spec: Specification, seed: int) -> None:
        margins = spec.rows
        graph = with_margins(spec.graph, margins)
        with suppress(UnsupportedModelError):  # Too large for an exponential.
            graph = solve_affine_flows(graph, margins.bias)
        self._graph = in_float32(fuse(graph, margins.bias))
        self._combine, self._rows, self._seed = spec.combine, len(margins.bias), seed
        self._rounds = _ROUNDS_WITH_FLOWS if graph.flows else _ROUNDS

    def candidates(self, cell: Box, deadline: Deadline, *, thorough: bool = False) -> Tensor:
        """Points near a (1, input size) cell that seem to violate, the clearest first."""
        generator = torch.Generator().manual_seed(self._seed)
        single = Box(cell.lower.float(), cell.upper.float())
        cell = cast(cell, torch.float32) if isinstance(cell, CutBox) else single
        centre = pulled_in(cell, torch.lerp(*cell, 0.5))
        rows = self._values(centre)[0].argsort()[:_ROWS]
        starts = centre.expand(len(rows), -1)
        for restarts, steps in self._rounds:
            restarts *= _MORE_RESTARTS if thorough else 1
            shape = (restarts - 1) * len(rows), centre.shape[1]
            shares = torch.rand(shape, generator=generator, dtype=centre.dtype, device="cpu")
            scattered = pulled_in(cell, torch.lerp(*cell, shares.to(centre.device)))
            starts = torch.cat([starts, scattered])
            rows = rows.repeat(restarts)
            points, values = self._descend(starts, rows, cell, steps, deadline)
            margins = self._combine(values)
            lowest = values.gather(1, rows[:, None])[:, 0].argsort()[:_KEPT_ROWS]
            starts, rows = points[lowest], rows[lowest]
            # A narrow violation may vanish under the user's own solver, so it is deepened.
            if margins.min() < -0.01 * values.abs().max():
                break
        order = margins.argsort()[:2]
        return points[order][margins[order] < 1e-3 * values.abs().max()].double()

    def _descend(
        self, points: Tensor, rows: Tensor, cell: Box, steps: int, deadline: Deadline
    ) -> tuple[Tensor, Tensor]:
        """The lowest point that each start meets on its row, and all rows' values there."""
        best, lowest = points, points.new_full((len(points), 1), math.inf)
        best_values = lowest.expand(-1, self._rows)
        momentum = torch.zeros_like(points)
        for step in range(steps + 1):
            deadline.check()
            with torch.enable_grad():
                points = points.clone().requires_grad_()
                values = self._values(points)
                own = values.gather(1, rows[:, None])
                if own.requires_grad:  # A constant model has no gradient.
                    (slopes,) = torch.autograd.grad(own.sum(), points, materialize_grads=True)
                    momentum = momentum / 2 + slopes.nan_to_num(0)
            points, values, own = points.detach(), values.detach(), own.detach()
            better = own < lowest
            best, best_values = points.where(better, best), values.where(better, best_values)
            lowest = own.where(better, lowest)
            stride = 0.5 * (1 - step / steps) ** 2 + 0.01
            points = stepped_down(cell, points, momentum, stride)
        return best, best_values

    def _values(self, points: Tensor) -> Tensor:
        return output_value(self._graph, points, _rough_flow)[:, : self._rows]


def _rough_flow(flow: Flow, state: Tensor) -> Tensor:
    """A few steps of the midpoint rule."""
    step = (flow.end - flow.start) / _FLOW_STEPS
    for _ in range(_FLOW_STEPS):
        middle = state + step / 2 * output_value(flow.field, state)
        state = state + step * output_value(flow.field, middle)
    return state
