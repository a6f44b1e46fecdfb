"""What must hold for a model to take the branches that its graph stands for.

A condition is a `Check`: a node that is 0 where it holds, and undefined elsewhere. The checks are
added to the graph's output, or to the derivative of the field that makes them. So no method has a
bound for a cell on which it cannot prove them, and a simulation has no value where one fails.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from torchnodev.graph.nodes import Affine, Elementwise, Graph

_FINITE = 1e38  # About the largest float32.


@dataclass(frozen=True, eq=False, kw_only=True)
class Check(Elementwise):
    """Its function is "check". `line` is where the model branches, as a traceback would show it."""

    line: str = field(default="", compare=False)

    @property
    def is_comparison(self) -> bool:
        """Whether it asks for more than a finite value."""
        return min(map(abs, self.function.parameters)) < _FINITE


def checks_of(graph: Graph) -> list[Check]:
    """Its own, then its fields'."""
    return [node for part in graph.with_fields for node in part.nodes if isinstance(node, Check)]


def without_checks(graph: Graph, kept: Collection[str] = ()) -> Graph:
    """The arithmetic of the same branches, wherever the input is.

    Fields stay as they are, and so do the checks at the lines that are `kept`.
    """
    if not any(isinstance(node, Check) for node in graph.nodes):
        return graph
    nodes = (
        Affine(node.size, ()) if isinstance(node, Check) and node.line not in kept else node
        for node in graph.nodes
    )
    return replace(graph, nodes=tuple(nodes))
