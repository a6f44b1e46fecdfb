"""The value of a graph at points."""

from collections.abc import Callable

from torch import Tensor

from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Node, Product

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
    total = node.bias
    for source, linear in node.terms:
        image = linear(values[source])
        total = image if total is None else total + image
    if total is None:
        total = values[0].new_zeros(node.size)
    return total if node.terms else total.expand(len(values[0]), -1)
