"""Rewrites that give a graph's jumps closer bounds, and change none of its values.

Bounds take each jump on its own, so one that a model computes twice becomes one node. And
sign(z) · |z|^p, as in the flow between two tanks, becomes one function, which does not jump at all.
"""

from dataclasses import replace

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import Diagonal
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Node, Product
from torchnodev.graph.pruning import prune, renumbered
from torchnodev.graph.rewriting import Add, rewrite

_DEPTH = 6  # Two nodes are compared this many nodes back, where a model computes z twice.
_LATEST = 16  # A new jump is compared with so many before it.


def with_fewer_jumps(graph: Graph) -> Graph:
    if not any(map(_is_jump, graph.nodes)):
        return graph
    nodes, jumps = [graph.nodes[0]], list[int]()

    def rule(index: int, node: Node, add: Add) -> int:
        if _is_jump(node):
            for place in jumps[-_LATEST:]:
                if _are_same(nodes, nodes[place], node, _DEPTH):
                    return place
            jumps.append(len(nodes))
        for new in _fused(nodes, node) or [node]:
            nodes.append(new)
            add(new)
        return len(nodes) - 1

    return prune(rewrite(graph, rule))


def _fused(nodes: list[Node], product: Node) -> list[Node]:
    """The nodes to append in its place, or none if it is no signed root.

    Constant factors may stand at the sign, at the root and under it.
    """
    if not isinstance(product, Product):
        return []
    factors = [_unscaled(nodes, source) for source in product.sources]
    for (sign, first), (root, second) in (factors, factors[::-1]):
        if not (_is(sign, "sign") and isinstance(root, Elementwise) and root.function.is_root):
            continue
        size, inner = _unscaled(nodes, root.source)
        maps = [scaling.terms[0].map for scaling in inner]
        if (
            _is(size, "abs")
            and all((m.weight > (0 if m.error is None else m.error)).all() for m in maps)
            and _are_same(nodes, nodes[sign.sources[0]], nodes[size.sources[0]], _DEPTH)
        ):
            function = ScalarFunction("signed_root", root.function.parameters or (0.5,))
            chain: list[Node] = [*inner, replace(root, function=function), *first, *second]
            places = [sign.sources[0], *range(len(nodes), len(nodes) + len(chain) - 1)]
            return [renumbered(n, {n.sources[0]: p}) for n, p in zip(chain, places, strict=True)]
    return []


def _unscaled(nodes: list[Node], index: int) -> tuple[Node, list[Affine]]:
    """The node that this one is a multiple of, and the scalings in between."""
    node, scalings = nodes[index], list[Affine]()
    while (
        isinstance(node, Affine)
        and node.bias is None
        and node.bias_error is None
        and [type(term.map) for term in node.terms] == [Diagonal]
    ):
        scalings.append(node)
        node = nodes[node.sources[0]]
    return node, scalings


def _are_same(nodes: list[Node], first: Node, second: Node, depth: int) -> bool:
    if first is second:
        return True
    pair = first, second
    if not depth or not all(map(_is_exact, pair)):
        return False
    if len(first.sources) != len(second.sources) or not all(
        _are_same(nodes, nodes[left], nodes[right], depth - 1)
        for left, right in zip(first.sources, second.sources, strict=True)
    ):
        return False
    alone = (renumbered(node, dict.fromkeys(node.sources, 0)) for node in pair)
    return len({fingerprint(Graph((node,), 0, (), ())) for node in alone}) == 1


def _is_exact(node: Node) -> bool:
    """Whether its fields tell its values. Constants with equal errors may still differ."""
    if isinstance(node, Affine):
        return node.bias_error is None and all(term.map.error is None for term in node.terms)
    return type(node) in (Elementwise, Product)


def _is_jump(node: Node) -> bool:
    return isinstance(node, Elementwise) and node.function.is_jump


def _is(node: Node, name: str) -> bool:
    return isinstance(node, Elementwise) and node.function.name == name
