"""Interval propagation: a box for every node of a graph."""

from collections.abc import Callable, Mapping

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.affine import box_image
from torchnodev.bounds.known_ranges import argument_box, product_box
from torchnodev.bounds.norm_balls import image_on_balls
from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Node, Product
from torchnodev.graph.rewriting import expiring

# Maps a flow and its start boxes to the end boxes. A field has no flows, and needs none.
FlowRule = Callable[[Flow, Box], Box]


def node_box(node: Node, known: Mapping[int, Box], flow: FlowRule | None = None) -> Box:
    """One node's box, from those of its sources."""
    match node:
        case Affine():
            rows = next(iter(known.values())).lower
            return box_image(node, known, rows.new_ones(len(rows), 1))
        case Elementwise():
            return node.function.range(argument_box(node, known[node.source]))
        case Product():
            return product_box(node, known[node.left], known[node.right])
    assert isinstance(node, Flow) and flow is not None
    return flow(node, known[node.source])


def propagate(
    graph: Graph,
    cells: Box,
    flow: FlowRule | None = None,
    deadline: Deadline = NEVER,
    *,
    on_balls: bool = False,
) -> Box:
    """The output's box. It keeps no other box for longer than it is needed.

    With `on_balls`, it holds only for the part of each cell that is in its balls.
    """
    known, expired = {0: cells}, expiring(graph)
    for index, node in enumerate(graph.nodes[1:], 1):
        deadline.check()
        known[index] = node_box(node, known, flow)
        if on_balls:
            known[index] = image_on_balls(node, known, cells, known[index])
        for source in expired[index]:
            if source:
                del known[source]
    return known[graph.output]
