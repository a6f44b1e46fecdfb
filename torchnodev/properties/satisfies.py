"""A property that is any torch function of the output or the state."""

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from typing import Any

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError, TorchNODEVError, UnsupportedModelError
from torchnodev.graph.conditions import checks_of
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Node, Product
from torchnodev.graph.refusals import BRANCH_HINT, SHAPE_HINT
from torchnodev.graph.rewriting import Add, rewrite
from torchnodev.graph.tracer import trace
from torchnodev.graph.untraced import Signature, untraced_output
from torchnodev.properties.base import Joined, Property
from torchnodev.properties.temporal import Temporal
from torchnodev.properties.timeline import Timeline

# The tracer checks the graph against the function at points in this range, where most functions
# are defined. The graph itself is exact for any argument.
_COMPARED = -0.25, 1.75
_BATCH_HINT = "Its argument y is a batch of flat vectors, so entry i is y[:, i]."


class Satisfies(Property):
    """Every entry of `function(y)` is at least 0.

    y is a batch of flattened outputs, or within `Always` and `Eventually` of states. The function
    is traced like a model, anew for each verification.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        if not callable(function) or isinstance(function, type):
            raise SpecificationError(
                "Satisfies takes a function or a module's instance, such as "
                f"lambda y: 1 - y.norm(dim=1), not {function!r:.80}."
            )
        self.function: Callable[[Tensor], Tensor] | None = function
        self.name: str = getattr(function, "__name__", type(function).__name__)
        self.graph: Graph | None = None
        self.fingerprint: str | None = None

    @classmethod
    def stored(cls, function: str, fingerprint: str | None = None) -> "Satisfies":
        """As a saved result has it: with the function's name and its graph's hash alone."""
        if not isinstance(function, str):
            raise SpecificationError(
                "satisfies takes the import path of a function, such as my_file.speed_limit, "
                f"not {function!r:.80}."
            )
        part = cls.__new__(cls)
        part.function, part.name, part.graph, part.fingerprint = None, function, None, fingerprint
        return part

    def traced(self, size: int, device: torch.device, *, training: bool = False) -> "Satisfies":
        """A copy with the graph for vectors of `size` entries, with gradients if for `training`."""
        if self.function is None:
            if self.graph is not None and self.graph.input_size == size:
                return self
            raise SpecificationError(
                f"{self!r} comes from a stored result, which keeps no function. "
                "Pass the property that it was made with."
            )
        part = copy(self)
        part.function, part.graph = self.function, self._trace(size, device, training)
        part.fingerprint = fingerprint(part.graph)
        return part

    def _trace(self, size: int, device: torch.device, training: bool) -> Graph:
        assert self.function is not None
        lower, upper = (
            torch.full((1, size), end, dtype=torch.float64, device=device) for end in _COMPARED
        )
        # False counts as 0, so a comparison would hold as a margin whatever it gives.
        if (output := self._plain_output((lower + upper) / 2)) and not output.is_floating:
            raise SpecificationError(
                f"In {self!r}: The function returns truth values or integers. Return margins that "
                "are at least 0 where the condition holds, such as 1 - y in place of y <= 1."
            )
        try:
            graph = trace(self.function, Box(lower, upper), differentiable=training)
        except (SpecificationError, UnsupportedModelError) as error:
            message = str(error).replace(SHAPE_HINT, _BATCH_HINT)
            message = message.replace("The model", "The function").replace("the model", "it")
            raise type(error)(f"In {self!r}: {message}") from error
        # It was traced at made-up values, which need not take the branches that real ones take.
        for check in checks_of(graph):
            if check.is_comparison:
                raise UnsupportedModelError(
                    f"In {self!r}: The function branches on its argument. {BRANCH_HINT}{check.line}"
                )
        if graph.solves or graph.is_disturbed:
            raise UnsupportedModelError(
                f"The function of {self!r} solves an ODE or reads a disturbance. "
                "Make that part of the model."
            )
        output = self._plain_output(upper.repeat(2, 1)) if graph.output_size > 1 else None
        if output and math.prod(output.shape) == graph.output_size:
            raise SpecificationError(
                f"The function of {self!r} gives {graph.output_size} values however many vectors "
                f"it gets. {_BATCH_HINT}"
            )
        return _with_guarded_roots(graph)

    def _plain_output(self, batch: Tensor) -> Signature | None:
        """None if the run fails. The function may take one vector alone, or be refused later."""
        assert self.function is not None
        with suppress(TorchNODEVError):
            return untraced_output(self.function, batch)
        return None

    def to_data(self) -> dict[str, Any]:
        return {"satisfies": {"function": self.name, "fingerprint": self.fingerprint}}

    def __getstate__(self) -> dict[str, Any]:
        """Once there is a graph, it goes to other processes in the function's place."""
        return vars(self) if self.graph is None else vars(self) | {"function": None}

    def __repr__(self) -> str:
        return f"Satisfies({self.name})"


def substituted(
    property: Property,
    substitute: Callable[[Satisfies, Temporal | None], Property],
    clause: Temporal | None = None,
) -> Property:
    """The property with each `Satisfies` replaced by `substitute(it, the clause around it)`.

    A property that has none is returned as it is, not as a copy.
    """
    match property:
        case Satisfies():
            return substitute(property, clause)
        case Temporal():
            inner = substituted(property.property, substitute, property)
            return (
                property if inner is property.property else type(property)(inner, property.window)
            )
        case Joined():
            parts = tuple(substituted(part, substitute, clause) for part in property.parts)
            return property if parts == property.parts else type(property)(parts)
    return property


def with_graphs(
    property: Property, graph: Graph, device: torch.device, *, training: bool = False
) -> Property:
    """The property with each of its functions traced, for this model's output or state."""

    def substitute(part: Satisfies, clause: Temporal | None) -> Property:
        size = graph.output_size if clause is None else Timeline(graph, clause.name).size
        return part.traced(size, device, training=training)

    return substituted(property, substitute)


def is_same(first: Property, second: Property) -> bool:
    """Whether two properties ask the same. Functions are told apart by their graphs, not names."""

    def data(property: Property) -> dict[str, Any]:
        return substituted(property, lambda part, _: part.stored("", part.fingerprint)).to_data()

    return data(first) == data(second)


def may_be_same(first: Property, second: Property) -> bool:
    """Like `is_same`, if one has not been traced: any function counts as any other."""
    return is_same(*(substituted(p, lambda part, _: part.stored("")) for p in (first, second)))


def _with_guarded_roots(graph: Graph) -> Graph:
    """The same function, with a ReLU in front of each root whose argument is never negative.

    Rounding puts the lower bound of a sum of squares below 0, where its root would have no bound.
    """
    nonnegative: list[bool] = []
    for node in graph.nodes:
        nonnegative.append(_is_never_negative(node, nonnegative))

    def guard(index: int, node: Node, add: Add) -> int:
        if (
            isinstance(node, Elementwise)
            and _is_root(node)
            and nonnegative[graph.nodes[index].sources[0]]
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


def _is_never_negative(node: Node, nonnegative: list[bool]) -> bool:
    match node:
        case Affine():
            return _is_not_negative(node.bias, node.bias_error) and all(
                nonnegative[source] and _is_not_negative(linear.weight, linear.error)
                for source, linear in node.terms
            )
        case Product():
            return nonnegative[node.left] and nonnegative[node.right]
        case Elementwise() if node.function.name == "power":
            return node.function.parameters[0] % 2 != 1 or nonnegative[node.source]
        case Elementwise():
            return node.function.name in ("relu", "abs", "sqrt", "exp", "sigmoid")
    return False
