"""Constants that were recorded while the model had inference mode on. Autograd refuses them, and
the searches for counterexamples and for branches take gradients of the graph."""

from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

from torch import Tensor

from torchnodev.arithmetic.linear import LinearMap
from torchnodev.graph.nodes import Affine, Graph, Term

Holder = TypeVar("Holder", Affine, LinearMap)
_TENSORS = "bias", "bias_error", "weight", "error", "rows", "columns"


def without_inference_tensors(graph: Graph) -> Graph:
    """The graph with plain copies of them. Its fields stay as they are."""
    copy_of = cache(Tensor.clone)

    def plain(holder: Holder) -> Holder:
        values = ((name, getattr(holder, name, None)) for name in _TENSORS)
        copies: dict[str, Any] = {n: copy_of(v) for n, v in values if _is_inference(v)}
        return replace(holder, **copies) if copies else holder

    nodes = list(graph.nodes)
    for index, node in enumerate(nodes):
        if isinstance(node, Affine):
            terms = tuple(Term(source, plain(linear)) for source, linear in node.terms)
            nodes[index] = plain(node if terms == node.terms else replace(node, terms=terms))
    return graph if tuple(nodes) == graph.nodes else replace(graph, nodes=tuple(nodes))


def _is_inference(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_inference()
