"""Roots of values that cannot be negative, as in a norm."""

from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Node, Product
from torchnodev.graph.rewriting import Add, rewrite


def with_guarded_roots(graph: Graph) -> Graph:
    """The same function, with a ReLU in front of each root whose argument is never negative.

    A bound on a sum of squares reaches below 0, if only by a rounding, where a root has no value.
    """
    signs: list[bool] = []
    for node in graph.nodes:
        signs.append(_is_never_negative(node, signs))

    def guard(index: int, node: Node, add: Add) -> int:
        if (
            isinstance(node, Elementwise)
            and _is_root(node)
            and signs[graph.nodes[index].sources[0]]
        ):
            source = add(Elementwise(node.size, node.source, ScalarFunction("relu")))
            return add(Elementwise(node.size, source, node.function))
        return add(node)

    return rewrite(graph, guard)


def _is_root(node: Elementwise) -> bool:
    name, parameters = node.function.name, node.function.parameters
    return name == "sqrt" or (name == "power" and parameters[0] > 0 and parameters[0] % 1 != 0)


def _is_not_negative(constant: Tensor | None, error: Tensor | None) -> bool:
    if constant is None:
        return error is None
    return bool((constant >= (0 if error is None else error)).all())


def _is_never_negative(node: Node, signs: list[bool]) -> bool:
    match node:
        case Affine():
            return _is_not_negative(node.bias, node.bias_error) and all(
                signs[source] and _is_not_negative(linear.weight, linear.error)
                for source, linear in node.terms
            )
        case Product():
            return signs[node.left] and signs[node.right]
        case Elementwise() if node.function.name == "power":
            return node.function.parameters[0] % 2 != 1 or signs[node.source]
        case Elementwise():
            return node.function.name in ("relu", "abs", "sqrt", "exp", "sigmoid")
    return False
