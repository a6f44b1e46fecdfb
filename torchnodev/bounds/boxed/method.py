"""The methods `box-fast` and `box-lp`: the TNODEV paper's pipeline for classifiers."""

from functools import partial

from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.boxed.stages import BoxFlow, Layers, box_flow
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.method import Bounds, Goal, Method, concatenate, escalate
from torchnodev.bounds.monitor import Trail
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Flow, Graph


class BoxFastMethod(Method):
    """Reads the box before each ODE block off backward linear bounds."""

    def __init__(self, graph: Graph, like: Tensor) -> None:
        self._blocks = {
            index: (Layers(graph, node.source, like), node, self._through(node, like))
            for index, node in enumerate(graph.nodes)
            if isinstance(node, Flow)
        }
        self._head = Layers(graph, graph.output, like)
        self._chunk = max(CHUNK_ENTRIES // 32 // graph.widest, 1)

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        return self._bound(cells, deadline, programs=False)

    def _through(self, flow: Flow, like: Tensor) -> BoxFlow:
        return box_flow(flow, like)

    def _bound(
        self, cells: Box, deadline: Deadline, programs: bool, rows: int | None = None
    ) -> Bounds:
        parts = []
        for part in cells.chunks(self._chunk):
            known, trail = {0: part}, Trail(part)
            for index, (layers, _, through) in self._blocks.items():
                known[index] = through(layers.bound(known, deadline, programs), deadline, trail)
            parts.append(trail.complete(Bounds(self._head.bound(known, deadline, programs, rows))))
        return concatenate(parts)


class BoxLpMethod(BoxFastMethod):
    """Tightens each side of those boxes by a linear program."""

    batch = 16

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        return self._bound(cells, deadline, programs=True)

    def bound_for_goal(self, cells: Box, goal: Goal, deadline: Deadline) -> Bounds:
        stage = partial(self._bound, deadline=deadline, rows=goal.rows)
        stages = [partial(stage, programs=programs) for programs in (False, True)]
        return escalate(stages, cells, goal)
