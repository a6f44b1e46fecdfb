"""A property applied to one graph: the rows to bound, and the flows to watch."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import torch
from torch import Tensor

from torchnodev.graph.appending import apply, concatenate
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Flow, Graph, Node, Watch
from torchnodev.graph.pruning import prune
from torchnodev.graph.rewriting import Add, rewrite
from torchnodev.properties.base import Property
from torchnodev.properties.rows import OutputRows
from torchnodev.properties.timeline import Segment, Timeline

_SLICES = 64  # Of the tube over the whole horizon. Each flow has at least one.


def checked_graph(graph: Graph, property: Property) -> Graph:
    """The graph to check the property on. A final softmax is dropped if it cannot matter."""
    if not property.reads_logits or graph.logits is None:
        return graph
    return prune(replace(graph, output=graph.logits, logits=None))


class Specification:
    """A property as linear `rows` on the output of `graph`, which `combine` maps to its margin.

    `graph` is the `model` with more outputs: the states of its fixed steps, and the values of the
    property's functions. The first rows are placeholders, one for each temporal clause. They are
    −1, so the clause fails until a method that solves the flows replaces them by its margin over
    time: the least for an `Always`, and the greatest for an `Eventually`.
    """

    def __init__(self, graph: Graph, property: Property, like: Tensor) -> None:
        self.model, self.outputs = graph, graph.output_size
        rows = OutputRows(graph, property)
        self.combine = rows.add(property)
        self.graph, self.timeline, self.clauses = graph, rows.timeline, rows.clauses
        # The start and the end of each slice of the flows' tube, as the user counts time.
        self.slice_times: list[tuple[float, float]] = []
        self.watch: Watch | None = None
        self._output_functions = rows.output_functions
        self.rows = rows.margins().to(like.device)
        if self.timeline is not None or rows.functions:
            self.graph = _with_columns(graph, rows, like)
        if self.timeline is not None:
            self.watch = replace(rows.state.watch(like), fringe=self.timeline.fringe)
            self.graph = self._watched(self.graph)

    def output_rows(self, outputs: Tensor) -> Tensor:
        """What the rows read of (points, size) outputs of the model, without their constants."""
        values = [output_value(function, outputs) for function in self._output_functions]
        return torch.cat([outputs @ self.rows.weight[:, : self.outputs].T, *values], 1)

    def step_states(self, outputs: Tensor) -> Tensor:
        """The (..., steps, size) states of the fixed steps, from outputs of `graph`."""
        assert self.timeline is not None
        steps, size = len(self.timeline.steps), self.timeline.size
        return outputs[..., self.outputs : self.outputs + steps * size].unflatten(-1, (steps, size))

    def _watched(self, graph: Graph) -> Graph:
        timeline, watch = self.timeline, self.watch
        assert timeline is not None and watch is not None
        windows = [clause.window for clause in self.clauses]
        # A goal may hold only at its window's last instant, so that gets a segment of its own.
        instants = [clause.window[1] for clause in self.clauses if clause.is_eventual]

        def attach(index: int, node: Node, add: Add) -> int:
            if not isinstance(node, Flow):
                return add(node)
            source = node.source
            for segment in timeline.cut(timeline.flows[index], windows, instants):
                active = tuple(segment.meets(window) for window in windows)
                slices, shift = self._slice(segment, timeline), float(segment.shift)
                doubtful = tuple(
                    place
                    for place, window in enumerate(windows)
                    if active[place] and not segment.surely_meets(window)
                )
                own = replace(watch, active=active, doubtful=doubtful, slices=slices, shift=shift)
                source = add(
                    replace(node, source=source, start=segment.start, end=segment.end, watch=own)
                )
            return source

        return rewrite(graph, attach)

    def _slice(self, segment: Segment, timeline: Timeline) -> int:
        start, length = (
            Fraction(segment.start) + segment.shift,
            Fraction(segment.end - segment.start),
        )
        count = max(math.floor(_SLICES * length / (timeline.end - timeline.start)), 1)
        marks = [timeline.user_time(start + length * Fraction(n, count)) for n in range(count + 1)]
        self.slice_times += pairwise(marks)
        return count


def _with_columns(graph: Graph, rows: OutputRows, like: Tensor) -> Graph:
    """The graph with the fixed steps' states and the functions' values after its output."""
    nodes, parts = list(graph.nodes), [(graph.output, graph.output_size)]
    if rows.timeline is not None:
        parts += [(state, rows.timeline.size) for _, state in rows.timeline.steps]
    parts += [apply(nodes, function, source, like) for function, source in rows.functions]
    output, size = concatenate(nodes, parts, like)
    return replace(graph, nodes=tuple(nodes), output=output, output_shape=(size,), logits=None)
