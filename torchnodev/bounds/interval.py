"""The method `interval`: boxes through the fused graph, and box steps through nonlinear ODEs."""

from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.affine import solve_affine_flows
from torchnodev.bounds.flows.box_steps import box_steps
from torchnodev.bounds.fusion import fuse
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.method import Bounds, Method, concatenate
from torchnodev.bounds.monitor import Trail
from torchnodev.bounds.propagation import propagate
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Flow, Graph


class IntervalMethod(Method):
    def __init__(self, graph: Graph, like: Tensor) -> None:
        self.graph = fuse(solve_affine_flows(graph, like), like)
        self.fields = {field: fuse(field, like) for field in self.graph.with_fields[1:]}
        self.chunk = max(CHUNK_ENTRIES // 4 // self.graph.widest, 1)

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        return concatenate([self._bound(part, deadline) for part in cells.chunks(self.chunk)])

    def _bound(self, cells: Box, deadline: Deadline) -> Bounds:
        trail = Trail(cells)

        def through(flow: Flow, start: Box) -> Box:
            field, duration = self.fields[flow.field], flow.end - flow.start
            return box_steps(field, start, duration, deadline, trail.monitor(flow))

        box = propagate(self.graph, cells, through, deadline, on_balls=True)
        return trail.complete(Bounds(box))
