"""Chains of affine nodes as one, so that a box passes them without wrapping."""

from dataclasses import replace

from torch import Tensor

from torchnodev.bounds.forms import backward_form
from torchnodev.graph.nodes import Affine, Graph, Node
from torchnodev.graph.rewriting import Add, rewrite

_MAX_ENTRIES = 2**20  # Of a fused matrix. Larger chains, such as convolutions, stay as they are.


def fuse(graph: Graph, like: Tensor) -> Graph:
    """The same output, with each affine node substituted into the one affine node that it serves.

    A node that serves several stays, which keeps the graph's size linear in its length.
    """
    heads = _heads(graph)
    members: dict[int, list[int]] = {}
    for index, head in heads.items():
        members.setdefault(head, []).append(index)
    nodes = list(graph.nodes)
    for head, inner in members.items():
        if len(inner) > 1:
            nodes[head] = backward_form(graph.nodes, head, inner, like)

    def keep(index: int, node: Node, add: Add) -> int:
        return add(node) if heads.get(index, index) == index else -1

    return rewrite(replace(graph, nodes=tuple(nodes), solves=(), logits=None), keep)


def _heads(graph: Graph) -> dict[int, int]:
    """For each affine node, the last node of the chain that it joins, which may be itself."""
    heads: dict[int, int] = {}
    served: list[set[int | None]] = [set() for _ in graph.nodes]
    served[graph.output].add(None)
    for index in reversed(range(len(graph.nodes))):
        node = graph.nodes[index]
        if isinstance(node, Affine):
            head = next(iter(served[index])) if len(served[index]) == 1 else None
            widest = max(graph.nodes[place].size for place in (index, *node.sources))
            joins = head is not None and graph.nodes[head].size * widest <= _MAX_ENTRIES
            heads[index] = head if head is not None and joins else index
        for source in node.sources:
            served[source].add(heads.get(index))
    return heads
