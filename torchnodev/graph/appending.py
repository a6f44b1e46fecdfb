"""Appending to a graph's nodes: a traced function of one of them, and several side by side."""

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Sparse
from torchnodev.graph.nodes import Affine, Graph, Input, Node, Term
from torchnodev.graph.pruning import renumbered

# A node's place, and how many of its first entries count.
Part = tuple[int, int]


def apply(nodes: list[Node], function: Graph, source: int, like: Tensor) -> Part:
    """The function of the source's first entries."""
    if nodes[source].size != function.input_size:
        source, _ = _copy(nodes, [(source, function.input_size)], like)
    places = {0: source}
    for index, node in enumerate(function.nodes[1:], 1):
        nodes.append(renumbered(node, places))
        places[index] = len(nodes) - 1
    return places[function.output], function.output_size


def concatenate(nodes: list[Node], parts: list[Part], like: Tensor) -> Part:
    """The parts one after the other, joined in pairs to stay cheap."""
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        joined = [_copy(nodes, list(pair), like) for pair in pairs]
        parts = joined + parts[2 * len(joined) :]
    return parts[0]


def side_by_side(functions: list[Graph], like: Tensor) -> Graph:
    """One graph for the values of several functions of the same vector."""
    nodes: list[Node] = [Input(functions[0].input_size)]
    output, size = concatenate(nodes, [apply(nodes, each, 0, like) for each in functions], like)
    return Graph(tuple(nodes), output, (nodes[0].size,), (size,))


def _copy(nodes: list[Node], parts: list[Part], like: Tensor) -> Part:
    total, terms, first = sum(size for _, size in parts), [], 0
    for source, size in parts:
        entries = torch.arange(size, device=like.device)
        copy = Sparse(like.new_ones(size), entries + first, entries, total, nodes[source].size)
        terms.append(Term(source, copy))
        first += size
    nodes.append(Affine(total, tuple(terms)))
    return len(nodes) - 1, total
