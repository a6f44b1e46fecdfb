"""A property applied to one graph: the rows to bound, and the flows to watch."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import torch
from torch import Tensor

from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Flow, Graph, Node, Watch
from torchnodev.graph.pruning import prune
from torchnodev.graph.rewriting import Add, rewrite
from torchnodev.properties.assembly import apply, concatenate
from torchnodev.properties.base import Property
from torchnodev.properties.books import OutputBook
from torchnodev.properties.timeline import Stretch, Timeline

_SLICES = 64  # Of the tube over the whole horizon. Each flow has at least one.


def subject(graph: Graph, property: Property) -> Graph:
    """The graph whose output the property is checked on: without a final softmax, if it may be."""
    if not property.reads_logits or graph.logits is None:
        return graph
    return prune(replace(graph, output=graph.logits, logits=None))


class Claim:
    """Any property as rows on the output of `graph`: the model's, the fixed steps' states, and then
    the values of the property's functions on those.

    The first rows are placeholders, one for each clause, which fail as they stand. Whoever solves
    the watched flows puts each clause's margin over time in their place: the least for an `Always`,
    the greatest for an `Eventually`.
    """

    def __init__(self, graph: Graph, property: Property, like: Tensor) -> None:
        self.model, self.outputs = graph, graph.output_size
        book = OutputBook(graph, property)
        self.combine = property.enter(book)
        self.graph, self.timeline, self.clauses = graph, book.timeline, book.clauses
        # The start and the end of each slice of the flows' tube, as the user counts time.
        self.slice_times: list[tuple[float, float]] = []
        self.watch: Watch | None = None
        self._output_functions = book.output_functions
        self.rows = book.margins().to(like.device)
        if self.timeline is not None or book.functions:
            self.graph = _with_columns(graph, book, like)
        if self.timeline is not None:
            self.watch = book.state.watch(like)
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
        # A goal may be met at the last instant alone, which a whole step's bound would blur.
        instants = [clause.window[1] for clause in self.clauses if clause.is_eventual]

        def attach(index: int, node: Node, add: Add) -> int:
            if not isinstance(node, Flow):
                return add(node)
            source = node.source
            for stretch in timeline.cut(timeline.flows[index], windows, instants):
                active = tuple(stretch.meets(window) for window in windows)
                slices, shift = self._slice(stretch, timeline), float(stretch.shift)
                own = replace(
                    watch, active=active, slices=slices, shift=shift, fringe=timeline.fringe
                )
                source = add(Flow(node.size, source, node.field, stretch.start, stretch.end, own))
            return source

        return rewrite(graph, attach)

    def _slice(self, stretch: Stretch, timeline: Timeline) -> int:
        start, length = (
            Fraction(stretch.start) + stretch.shift,
            Fraction(stretch.end - stretch.start),
        )
        count = max(math.floor(_SLICES * length / (timeline.end - timeline.start)), 1)
        marks = [timeline.user_time(start + length * Fraction(n, count)) for n in range(count + 1)]
        self.slice_times += pairwise(marks)
        return count


def _with_columns(graph: Graph, book: OutputBook, like: Tensor) -> Graph:
    """The graph with the fixed steps' states and the functions' values after its output."""
    nodes, parts = list(graph.nodes), [(graph.output, graph.output_size)]
    if book.timeline is not None:
        parts += [(state, book.timeline.size) for _, state in book.timeline.steps]
    parts += [apply(nodes, function, source, like) for function, source in book.functions]
    output, size = concatenate(nodes, parts, like)
    return replace(graph, nodes=tuple(nodes), output=output, output_shape=(size,), logits=None)
