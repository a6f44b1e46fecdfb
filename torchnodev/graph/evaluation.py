"""The value of a graph at points."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Sparse
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Node, Product

_MANY_TERMS = 16

# Maps a flow node and its (batch, size) start states to the end states.
Solver = Callable[[Flow, Tensor], Tensor]


def node_values(graph: Graph, points: Tensor, solver: Solver | None = None) -> list[Tensor]:
    """Every node's (batch, size) value at (batch, input size) points. A field needs no solver."""
    values = [points]
    for node in graph.nodes[1:]:
        values.append(node_value(node, values, solver))
    return values


def node_value(node: Node, values: list[Tensor], solver: Solver | None = None) -> Tensor:
    """One node's value, from those of the nodes before it."""
    match node:
        case Affine():
            return _affine(node, values)
        case Elementwise():
            return node.function(values[node.source])
        case Product():
            return values[node.left] * values[node.right]
    assert isinstance(node, Flow) and solver is not None
    return solver(node, values[node.source])


def output_value(graph: Graph, points: Tensor, solver: Solver | None = None) -> Tensor:
    return node_values(graph, points, solver)[graph.output]


def _affine(node: Affine, values: list[Tensor]) -> Tensor:
    if len(node.terms) > _MANY_TERMS and all(isinstance(term.map, Sparse) for term in node.terms):
        return _gathered(node, values)
    total = node.bias
    for source, linear in node.terms:
        image = linear(values[source])
        total = image if total is None else total + image
    if total is None:
        total = values[0].new_zeros(node.size)
    return total if node.terms else total.expand(len(values[0]), -1)


def _gathered(node: Affine, values: list[Tensor]) -> Tensor:
    """Sparse terms in one sum. For a stack of many states, a sum for each would cost the square."""
    terms = [(values[source], each) for source, each in node.terms if isinstance(each, Sparse)]
    entries = torch.cat([value.index_select(-1, each.columns) for value, each in terms], -1)
    entries = entries * torch.cat([each.weight for _, each in terms])
    rows = torch.cat([each.rows for _, each in terms])
    total = entries.new_zeros(len(entries), node.size).index_add_(-1, rows, entries)
    return total if node.bias is None else total + node.bias
