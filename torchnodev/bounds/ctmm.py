"""The method `ctmm`: boxes through layers, and mixed monotonicity through every ODE."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.ctmm import FlowTube, mixed_monotone_flow
from torchnodev.bounds.fusion import fuse
from torchnodev.bounds.limits import CHUNK_ENTRIES, require_entries
from torchnodev.bounds.method import Bounds, Method, concatenate
from torchnodev.bounds.monitor import Monitor
from torchnodev.bounds.propagation import bound_by_boxes
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Flow, Graph

_STRETCHES = 16  # Over all flows together, of which each has at least one.


class CtmmMethod(Method):
    guarantee = "numerical"

    def __init__(self, graph: Graph, like: Tensor) -> None:
        self.graph = fuse(graph, like)
        flows = self.graph.flows
        self.horizon = sum(flow.end - flow.start for flow in flows)
        # The decomposition function evaluates the field at two corners for each state.
        entries = [2 * flow.size * flow.field.widest for flow in flows]
        require_entries(max(entries, default=0), "CTMM's embedding of this field")
        self.chunk = max(CHUNK_ENTRIES // max([*entries, self.graph.widest]), 1)
        self.batch = min(self.batch, self.chunk)

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        def flow(node: Flow, start: Box, monitor: Monitor | None) -> Box:
            times, swept, end = self.tube(node, start, deadline)
            if monitor is not None:
                rows = torch.arange(len(start.lower), device=times.device)
                shares = torch.linspace(0, 1, len(times), dtype=times.dtype, device=times.device)
                steps = Box(*(part.transpose(0, 1) for part in swept))
                monitor.record_boxes(rows, shares[:, None].expand(-1, len(rows)), steps)
            return end

        parts = cells.chunks(self.chunk)
        return concatenate([bound_by_boxes(self.graph, part, flow, deadline) for part in parts])

    def tube(self, flow: Flow, start: Box, deadline: Deadline) -> FlowTube:
        """The states of one of the graph's flows over time."""
        share = (flow.end - flow.start) / self.horizon
        stretches = max(math.ceil(_STRETCHES * share - 1e-9), 1)
        if flow.watch is not None:
            stretches = max(stretches, flow.watch.slices)
        return mixed_monotone_flow(flow, start, stretches, deadline)
