"""A solve with many output times as one node, so that its steps need not stop at each."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from itertools import accumulate

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Sparse
from torchnodev.graph.nodes import Affine, Flow, Graph, Node, Term
from torchnodev.graph.pruning import renumbered

# With fewer times, each gets a flow of its own, whose noise keeps its symbols.
_FEW_TIMES = 6


@dataclass(frozen=True, eq=False)
class Trajectory(Flow):
    """The states at all `times` but the first, one after the other."""

    times: tuple[Fraction, ...] = ()
    edges: tuple[float, ...] = ()  # Of the watch's slices, as shares of the span.


def times_of(flow: Flow) -> tuple[Fraction, ...]:
    """Its exact output times, counted from its start."""
    if isinstance(flow, Trajectory):
        return flow.times
    return Fraction(0), Fraction(flow.end) - Fraction(flow.start)


def join_flows(graph: Graph, like: Tensor) -> Graph:
    """The same output, with each long run of flows that continue one another as a `Trajectory`."""
    runs = {run[0]: run for run in runs_of(graph) if len(run) >= _FEW_TIMES}
    if not runs:
        return graph
    nodes: list[Node] = [graph.nodes[0]]
    places = {0: 0}
    # A flow's part is its trajectory's place, and its first entry there.
    parts: dict[int, tuple[int, int]] = {}

    def add(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    def selection(terms: list[Term], whole: int) -> Term:
        """Sparse terms on flows of one trajectory, as one term on it."""
        maps = [
            (linear, parts[source][1]) for source, linear in terms if isinstance(linear, Sparse)
        ]
        weight, rows = torch.cat([m.weight for m, _ in maps]), torch.cat([m.rows for m, _ in maps])
        columns = torch.cat([linear.columns + first for linear, first in maps])
        return Term(whole, Sparse(weight, rows, columns, maps[0][0].outputs, nodes[whole].size))

    @cache
    def place(index: int) -> int:
        if index not in parts:
            return places[index]
        size = graph.nodes[index].size
        entries = torch.arange(size, device=like.device)
        copy = Term(index, Sparse(like.new_ones(size), entries, entries, size, size))
        return add(Affine(size, (selection([copy], parts[index][0]),)))

    for index, node in enumerate(graph.nodes[1:], 1):
        if index in runs:
            flows = [flow for i in runs[index] if isinstance(flow := graph.nodes[i], Flow)]
            whole = add(_trajectory(flows, place(flows[0].source)))
            parts |= {i: (whole, order * node.size) for order, i in enumerate(runs[index])}
        elif isinstance(node, Affine):
            terms, gathered = [], dict[int, list[Term]]()
            for term in node.terms:
                if term.source in parts and isinstance(term.map, Sparse) and term.map.error is None:
                    gathered.setdefault(parts[term.source][0], []).append(term)
                else:
                    terms.append(Term(place(term.source), term.map))
            terms += [selection(own, whole) for whole, own in gathered.items()]
            places[index] = add(replace(node, terms=tuple(terms)))
        elif index not in parts:
            places[index] = add(
                renumbered(node, {source: place(source) for source in node.sources})
            )
    output = place(graph.output)
    return replace(graph, nodes=tuple(nodes), output=output, solves=(), logits=None)


def runs_of(graph: Graph) -> list[list[int]]:
    """Neighbouring flows of which each goes on where the one before it ended."""
    runs: list[list[int]] = []
    for index, node in enumerate(graph.nodes):
        if not isinstance(node, Flow):
            continue
        before = graph.nodes[index - 1]
        if (
            isinstance(before, Flow)
            and (node.source, node.field) == (index - 1, before.field)
            and (node.watch and node.watch.active) == (before.watch and before.watch.active)
        ):
            runs[-1].append(index)
        else:
            runs.append([index])
    return runs


def _trajectory(flows: list[Flow], source: int) -> Trajectory:
    first, times = flows[0], tuple(accumulate((times_of(f)[1] for f in flows), initial=Fraction(0)))
    size, watch = first.size * len(flows), first.watch
    if watch is not None:
        watch = replace(watch, slices=sum(flow.watch.slices for flow in flows if flow.watch))
    edges = [
        float(time) + (flow.end - flow.start) * place / flow.watch.slices
        for flow, time in zip(flows, times, strict=False)
        if flow.watch is not None
        for place in range(flow.watch.slices)
    ]
    shares = (*(edge / float(times[-1]) for edge in edges), 1.0)
    return Trajectory(size, source, first.field, 0.0, float(times[-1]), watch, times, shares)
