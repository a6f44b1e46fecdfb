"""The method `ctmm`: backward bounds through layers, and mixed monotonicity through every ODE."""

import math
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.boxed.method import BoxFastMethod
from torchnodev.bounds.boxed.stages import BoxFlow
from torchnodev.bounds.ctmm_loop import Loop, entries_of_a_cell, is_small_loop
from torchnodev.bounds.flows.ctmm import FlowTube, mixed_monotone_flow
from torchnodev.bounds.limits import CHUNK_ENTRIES, require_entries
from torchnodev.bounds.method import Bounds, concatenate
from torchnodev.bounds.monitor import Trail
from torchnodev.deadline import NEVER, Deadline
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.nodes import Flow, Graph

_STRETCHES = 16  # Over all flows together, of which each has at least one.


class CtmmMethod(BoxFastMethod):
    guarantee = "numerical"

    def __init__(self, graph: Graph, like: Tensor) -> None:
        if any(flow.field.disturbances for flow in graph.flows):
            raise UnsupportedModelError(
                "The method ctmm cannot bound a field with a Disturbance. "
                "Use reach or verify with method='auto'."
            )
        # The decomposition function evaluates the field at two corners for each state.
        entries = max((2 * flow.size * flow.field.widest for flow in graph.flows), default=1)
        require_entries(entries, "CTMM's embedding of this field")
        super().__init__(graph, like)
        self._loop = graph if is_small_loop(graph) else None
        if self._loop is not None:  # Each cell's centre is solved beside it.
            entries = max(2 * entries, entries_of_a_cell(graph))
        self._horizon = graph.horizon
        self._chunk = min(self._chunk, max(CHUNK_ENTRIES // entries, 1))
        self.batch = min(self.batch, self._chunk)

    def tubes(self, cells: Box) -> dict[int, FlowTube]:
        """Each flow's states over time, by its place in the graph."""
        if self._loop is not None:
            return Loop(self._loop, cells, partial(self._tube, deadline=NEVER), NEVER).tubes
        known, tubes = {0: cells}, {}
        for index, (layers, flow, _) in self._blocks.items():
            tubes[index] = self._tube(flow, layers.bound(known, NEVER, programs=False), NEVER)
            known[index] = tubes[index].end
        return tubes

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        if self._loop is None:
            return super().bound(cells, deadline)
        parts = []
        for part in cells.chunks(self._chunk):
            loop = Loop(self._loop, part, partial(self._tube, deadline=deadline), deadline)
            trail = Trail(part)
            for index, tube in loop.tubes.items():
                _record(self._blocks[index][1], tube, trail)
            parts.append(trail.complete(Bounds(loop.output)))
        return concatenate(parts)

    def _through(self, flow: Flow, like: Tensor) -> BoxFlow:
        def through(start: Box, deadline: Deadline, trail: Trail) -> Box:
            tube = self._tube(flow, start, deadline)
            _record(flow, tube, trail)
            return tube.end

        return through

    def _tube(self, flow: Flow, start: Box, deadline: Deadline) -> FlowTube:
        share = (flow.end - flow.start) / self._horizon
        stretches = max(math.ceil(_STRETCHES * share - 1e-9), 1)
        if flow.watch is not None:
            stretches = max(stretches, flow.watch.slices)
        return mixed_monotone_flow(flow, start, stretches, deadline)


def _record(flow: Flow, tube: FlowTube, trail: Trail) -> None:
    if monitor := trail.monitor(flow):
        times, swept, end = tube
        rows = torch.arange(len(end.lower), device=times.device)
        shares = torch.linspace(0, 1, len(times), dtype=times.dtype, device=times.device)
        steps = Box(*(part.transpose(0, 1) for part in swept))
        monitor.record_boxes(rows, shares[:, None].expand(-1, len(rows)), steps, steps)
