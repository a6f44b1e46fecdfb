"""Flows of affine fields, as affine nodes: x(T) = M x + c by the matrix exponential."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.exponential import exponential
from torchnodev.arithmetic.linear import Diagonal
from torchnodev.arithmetic.rounding import UNIT, Ball, exact
from torchnodev.bounds.forms import backward_form, dense, forward_forms
from torchnodev.bounds.limits import MAX_DENSE, MAX_ENTRIES, require_entries
from torchnodev.graph.nodes import Affine, Flow, Graph, Node, Term
from torchnodev.graph.rewriting import Add, rewrite

# Adds the nodes of one flow, given the node that it starts from.
Builder = Callable[[int, Add], int]
_SMALL = 32  # Up to this size dense matrices are cheaper than looking for a narrow layer.


def has_closed_form(flow: Flow) -> bool:
    """Whether its field is affine, its exponential fits in memory, and only its end matters."""
    field = flow.field
    if flow.watch is not None or not field.is_affine:
        return False
    if field.input_size <= MAX_DENSE:
        return True
    if (bottleneck := _bottleneck(field)) is None:
        return False
    rank = field.nodes[bottleneck].size
    return 2 * rank <= MAX_DENSE and rank * field.input_size <= MAX_ENTRIES


def solve_affine_flows(graph: Graph, like: Tensor) -> Graph:
    """The same function, with every flow of an affine field replaced by affine nodes."""
    spans: dict[Graph, set[float]] = defaultdict(set)
    for flow in filter(has_closed_form, graph.flows):
        spans[flow.field].add(flow.end - flow.start)
    if not spans:
        return graph
    builders = {}
    for field, lengths in spans.items():
        durations, bottleneck = durations_of(sorted(lengths), like), _bottleneck(field)
        built = (
            _dense(field, durations)
            if bottleneck is None
            else _narrow(field, bottleneck, durations)
        )
        builders[field] = dict(zip(sorted(lengths), built, strict=True))

    def solve(_: int, node: Node, add: Add) -> int:
        if isinstance(node, Flow) and has_closed_form(node):
            return builders[node.field][node.end - node.start](node.source, add)
        return add(node)

    return rewrite(graph, solve)


def durations_of(lengths: list[float], like: Tensor) -> Ball:
    """(lengths, 1, 1) balls round differences of times, which were rounded."""
    centre = like.new_tensor(lengths)[:, None, None]
    return Ball(centre, centre * (2 * UNIT))


def is_narrow(field: Graph, size: int) -> bool:
    """Whether it pays to work with this many entries in place of the field's state."""
    return field.input_size > max(_SMALL, 2 * size)


def _dense(field: Graph, durations: Ball) -> list[Builder]:
    """exp([[A, b], [0, 0]] T) = [[M, c], [0, 1]]."""
    size = field.input_size
    require_entries(len(durations.centre) * size**2, "The exponentials of this affine field")
    form = forward_forms(field.nodes, [0], durations.centre)[field.output]
    system = Ball(*(pad(part.T, (0, 0, 0, 1)) for part in form))
    flows = exponential(system.times(durations), size)

    def builder(flow: Ball) -> Builder:
        matrix = dense(Ball(*(part[:size, :size] for part in flow)))
        bias, error = (part[:size, size] for part in flow)
        return lambda source, add: add(Affine(size, (Term(source, matrix),), bias, error))

    return [builder(Ball(*flow)) for flow in zip(*flows, strict=True)]


def _narrow(field: Graph, bottleneck: int, durations: Ball) -> list[Builder]:
    """For x' = U w with w = (V x + v, 1): x(T) = x + U φ w, where φ = ∫ exp([V; 0] U s) ds."""
    size, rank, like = field.input_size, field.nodes[bottleneck].size + 1, durations.centre
    inward = backward_form(field.nodes, bottleneck, range(1, bottleneck + 1), like)
    outward = Ball(
        *(part.T for part in forward_forms(field.nodes, [bottleneck], like)[field.output])
    )
    reading = inward.terms[0].map
    assert reading.error is not None
    loop = Ball(reading.weight, reading.error).matmul(outward)
    # exp([[B, I], [0, 0]] T) has φ in its upper right block.
    corner = torch.eye(2 * rank, dtype=like.dtype, device=like.device).roll(rank, 1).triu()
    loop = Ball(*(pad(part, (0, rank, 0, rank + 1)) for part in loop))
    flows = exponential(loop.plus(exact(corner)).times(durations), rank)
    gains = outward.matmul(Ball(*(part[:, :rank, rank:] for part in flows)))
    identity = Diagonal(like.new_ones(size))

    def builder(gain: Ball) -> Builder:
        matrix = dense(Ball(*(part[:, :-1] for part in gain)))
        bias, error = (part[:, -1] for part in gain)

        def build(source: int, add: Add) -> int:
            narrow = add(replace(inward, terms=(Term(source, reading),)))
            return add(Affine(size, (Term(source, identity), Term(narrow, matrix)), bias, error))

        return build

    return [builder(Ball(*gain)) for gain in zip(*gains, strict=True)]


def _bottleneck(field: Graph) -> int | None:
    """The smallest node that all paths pass, if it is less than half as wide as the state."""
    bottlenecks, earliest = [], field.output
    reads_input = [True]
    for node in field.nodes[1:]:
        reads_input.append(any(reads_input[source] for source in node.sources))
    for index in range(field.output, 0, -1):
        if earliest == index and reads_input[index] and is_narrow(field, field.nodes[index].size):
            bottlenecks.append(index)
        earliest = min((earliest, *field.nodes[index].sources))
    return min(bottlenecks, key=lambda index: field.nodes[index].size, default=None)
