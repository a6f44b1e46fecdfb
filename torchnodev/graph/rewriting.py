"""Building one graph from another, node by node."""

from collections.abc import Callable
from dataclasses import replace

from torchnodev.graph.nodes import Flow, Graph, Node
from torchnodev.graph.pruning import renumbered, with_nodes

# Appends a node to the new graph, and returns its place.
Add = Callable[[Node], int]


def rewrite(graph: Graph, rule: Callable[[int, Node, Add], int]) -> Graph:
    """Call `rule` on each node but the input, with its old place and its sources' new ones.

    The rule adds what should stand for the node and returns that place, or −1 to drop the node.
    """
    nodes, places = [graph.nodes[0]], {0: 0}

    def add(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    for index, node in enumerate(graph.nodes[1:], 1):
        places[index] = rule(index, renumbered(node, places), add)
    return with_nodes(graph, nodes, places)


def in_all_parts(graph: Graph, change: Callable[[Graph], Graph]) -> Graph:
    """Apply a change to each of the graph's fields once, and then to the graph itself."""
    fields = {field: change(field) for field in graph.with_fields[1:]}
    if any(new is not old for old, new in fields.items()):
        nodes = (
            replace(node, field=fields[node.field]) if isinstance(node, Flow) else node
            for node in graph.nodes
        )
        graph = replace(graph, nodes=tuple(nodes))
    return change(graph)


def with_output(graph: Graph, node: Node) -> Graph:
    """The graph with one more node, which becomes its output."""
    nodes = (*graph.nodes, node)
    return replace(
        graph, nodes=nodes, output=len(nodes) - 1, output_shape=(node.size,), logits=None
    )


def expiring(graph: Graph) -> list[list[int]]:
    """For each node, the nodes whose values nothing needs after it."""
    last_reader = list(range(len(graph.nodes)))
    for index, node in enumerate(graph.nodes):
        for source in node.sources:
            last_reader[source] = index
    expired: list[list[int]] = [[] for _ in graph.nodes]
    for index, reader in enumerate(last_reader):
        if index != graph.output:
            expired[reader].append(index)
    return expired
