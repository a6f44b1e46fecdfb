"""Drops the nodes that nothing reads."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Input, Node, Product, Term


def prune(graph: Graph) -> Graph:
    """The graph with only the input and what `output`, `logits` and `solves` need."""
    return starting_at(graph, 0)


def starting_at(graph: Graph, input_node: int) -> Graph:
    """Like `prune`, for nodes whose input is not yet the first."""
    roots = [graph.output, *(state for solve in graph.solves for state in solve.states)]
    if graph.logits is not None:
        roots.append(graph.logits)
    order = [input_node, *sorted(ancestors(graph.nodes, roots) - {input_node})]
    places = {old: new for new, old in enumerate(order)}
    return with_nodes(graph, [renumbered(graph.nodes[old], places) for old in order], places)


def with_nodes(graph: Graph, nodes: Sequence[Node], places: Mapping[int, int]) -> Graph:
    """The graph with other nodes, among which its old ones have these places."""
    return replace(
        graph,
        nodes=tuple(nodes),
        output=places[graph.output],
        logits=None if graph.logits is None else places[graph.logits],
        solves=tuple(
            replace(solve, states=tuple(places[state] for state in solve.states))
            for solve in graph.solves
        ),
    )


def ancestors(nodes: Sequence[Node], roots: Iterable[int]) -> set[int]:
    """The roots and all that they are computed from."""
    found = set(roots)
    pending = list(found)
    while pending:
        for source in nodes[pending.pop()].sources:
            if source not in found:
                found.add(source)
                pending.append(source)
    return found


def renumbered(node: Node, places: Mapping[int, int]) -> Node:
    """The node with its sources at new places."""
    match node:
        case Affine():
            terms = tuple(Term(places[source], linear) for source, linear in node.terms)
            return Affine(node.size, terms, node.bias, node.bias_error)
        case Elementwise() | Flow():
            return replace(node, source=places[node.source])
        case Product():
            return Product(node.size, places[node.left], places[node.right], node.limit)
        case Input():
            return node
