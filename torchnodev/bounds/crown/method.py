"""The method `crown`: backward linear bounds."""

from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown.backward import lower_bounds
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.crown.rows import DenseRows
from torchnodev.bounds.limits import CHUNK_ENTRIES, MAX_DENSE
from torchnodev.bounds.method import Bounds, Goal, LinearPart, Method, concatenate, escalate
from torchnodev.bounds.monitor import Trail
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph


class CrownMethod(Method):
    def __init__(self, graph: Graph, like: Tensor) -> None:
        self.network = Network(graph, like)
        self.chunk = max(CHUNK_ENTRIES // 32 // self.network.widest, 1)

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        return concatenate([self._both_ends(part, deadline) for part in cells.chunks(self.chunk)])

    def bound_for_goal(self, cells: Box, goal: Goal, deadline: Deadline) -> Bounds:
        """Most cells need no backward passes for their inner boxes."""
        if goal.rows * self.network.widest > MAX_DENSE**2:  # Too many rows for one pass.
            stages = self._boxes, self.bound
            return escalate([partial(stage, deadline=deadline) for stage in stages], cells, goal)

        def stage(cells: Box, tighten: bool) -> Bounds:
            parts = cells.chunks(self.chunk)
            return concatenate([self._lower_ends(p, goal.rows, tighten, deadline) for p in parts])

        return escalate([lambda c: stage(c, False), lambda c: stage(c, True)], cells, goal)

    def _boxes(self, cells: Box, deadline: Deadline) -> Bounds:
        parts = []
        for part in cells.chunks(self.chunk):
            trail = Trail(part)
            boxes, _ = self.network.relax(part, deadline, tighten=False, trail=trail)
            parts.append(trail.complete(Bounds(boxes[self.network.graph.output])))
        return concatenate(parts)

    def _both_ends(self, cells: Box, deadline: Deadline) -> Bounds:
        network, output = self.network, self.network.graph.output
        trail = Trail(cells)
        boxes, lines = network.relax(cells, deadline, tighten=True, trail=trail)
        everything = torch.ones_like(boxes[output].lower, dtype=torch.bool)
        box = network.tightened(lines, output, boxes[output], everything, deadline)
        return trail.complete(Bounds(box))

    def _lower_ends(self, cells: Box, rows: int, tighten: bool, deadline: Deadline) -> Bounds:
        output, trail = self.network.graph.output, Trail(cells)
        boxes, lines = self.network.relax(cells, deadline, tighten=tighten, trail=trail)
        lower, upper = boxes[output]
        units = torch.eye(rows, lower.shape[1], dtype=lower.dtype, device=lower.device)
        found, forms = lower_bounds(lines, output, DenseRows(units[None]), deadline)
        lower = torch.cat([lower[:, :rows].fmax(found), lower[:, rows:]], 1)
        radius = (cells.upper - cells.lower)[..., None] / 2
        slopes = radius * (radius.new_zeros(rows) if forms is None else forms.weight.mT)
        return trail.complete(Bounds(Box(lower, upper), LinearPart(slopes, slopes.abs().sum(2))))
