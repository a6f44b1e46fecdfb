"""A property applied to one graph: the rows to bound, and the flows to watch."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Sparse
from torchnodev.graph.nodes import Affine, Flow, Graph, Node, Term, Watch
from torchnodev.graph.pruning import prune
from torchnodev.graph.rewriting import Add, rewrite
from torchnodev.properties.base import Property
from torchnodev.properties.books import OutputBook
from torchnodev.properties.logic import Stacked
from torchnodev.properties.timeline import Stretch, Timeline

_SLICES = 64  # Of the tube over the whole horizon. Each flow has at least one.


def subject(graph: Graph, property: Property) -> Graph:
    """The graph whose output the property is checked on: without a final softmax, if it may be."""
    if not property.reads_logits or graph.logits is None:
        return graph
    return prune(replace(graph, output=graph.logits, logits=None))


class Claim:
    """Any property as rows on the output of `graph`: the model's, then the fixed steps' states.

    The first rows are placeholders, one for each `Always`, which fail as they stand. Whoever solves
    the watched flows puts each clause's least margin in their place.
    """

    def __init__(self, graph: Graph, property: Property, like: Tensor) -> None:
        self.model, self.outputs = graph, graph.output_size
        book = OutputBook(graph, property)
        self.combine = property.enter(book)
        self.graph, self.timeline, self.clauses = graph, book.timeline, book.clauses
        # The start and the end of each slice of the flows' tube, as the user counts time.
        self.slice_times: list[tuple[float, float]] = []
        self.watch: Watch | None = None
        self.rows = book.margins().to(like.device)
        if self.timeline is not None:
            rows = book.state.margins().to(like.device)
            combine = Stacked(tuple(clause.combiner for clause in self.clauses))
            self.watch = Watch(*rows, combine, (), 0)
            self.graph = _with_steps(self._watched(graph), self.timeline, like)

    def _watched(self, graph: Graph) -> Graph:
        timeline, watch = self.timeline, self.watch
        assert timeline is not None and watch is not None
        windows = [clause.window for clause in self.clauses]

        def attach(index: int, node: Node, add: Add) -> int:
            if not isinstance(node, Flow):
                return add(node)
            source = node.source
            for stretch in timeline.cut(timeline.flows[index], windows):
                active = tuple(stretch.meets(window) for window in windows)
                slices, shift = self._slice(stretch, timeline), float(stretch.shift)
                own = replace(watch, active=active, slices=slices, shift=shift)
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


def _with_steps(graph: Graph, timeline: Timeline, like: Tensor) -> Graph:
    """The graph with the fixed steps' states after its output, joined in pairs to stay cheap."""
    nodes = list(graph.nodes)
    solves = [s for s in graph.solves if s.semantics == "solver" and len(s.times) > 1]
    parts = [(graph.output, graph.output_size)]
    parts += [(state, timeline.size) for solve in solves for state in solve.states]
    while len(parts) > 1:
        joined = []
        for pair in zip(parts[::2], parts[1::2], strict=False):
            total, terms = sum(size for _, size in pair), []
            for first, (source, size) in zip((0, pair[0][1]), pair, strict=True):
                entries = torch.arange(size, device=like.device)
                copy = Sparse(
                    like.new_ones(size), entries + first, entries, total, nodes[source].size
                )
                terms.append(Term(source, copy))
            nodes.append(Affine(total, tuple(terms)))
            joined.append((len(nodes) - 1, total))
        parts = joined + parts[2 * len(joined) :]
    output, size = parts[0]
    return replace(graph, nodes=tuple(nodes), output=output, output_shape=(size,), logits=None)
