"""A loss that trains a model toward the proof of a property."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.margins import with_margins
from torchnodev.bounds.method import Goal
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.graph.samples import trace_samples
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.properties.base import Property
from torchnodev.properties.satisfies import with_graphs
from torchnodev.properties.specification import Specification, checked_graph
from torchnodev.search.attack.runs import row_values
from torchnodev.search.attack.sampling import scattered_points
from torchnodev.search.devices import beside
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import look_up, one_sample, require_property

_CORNERS = 16
_TOLERANCE = 1e-4
_HALVINGS = 12


class SafetyLoss(nn.Module):
    """`loss()`: 0 once one bound proves the property with `margin` to spare, and above 0 before.

    It follows the first of these that applies, so its gradient is useful from the start:

    1. Sampled runs blow up: the size of the outputs at an earlier time.
    2. Sampled runs violate the property: by how much.
    3. No enclosure is found: the width of one for a smaller box.
    4. Otherwise: how far the proved margin falls short.

    Each enters by its logarithm. The model stays its owner's to save and move.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        inputs: Interval,
        property: Property,
        *,
        margin: float = 0.0,
        method: str = "zonotope",
    ) -> None:
        super().__init__()
        require_property(property)
        if not isinstance(margin, float | Real) or not 0 <= float(margin) < math.inf:
            raise SpecificationError(
                f"margin must be a finite number, 0 or more, not {margin!r:.80}."
            )
        methods = {name: METHODS[name] for name in ("zonotope", "interval")}
        self._method = look_up(methods, method, "method for training")
        self.margin, self._box, self._property = margin, one_sample(inputs), property
        self._held = (model,)  # In a tuple, so that it does not become a submodule.
        self._checked, self._dtype = False, inputs.lower.dtype

    def forward(self) -> Tensor:
        gradients = torch.is_grad_enabled()
        with plain_torch(), torch.set_grad_enabled(gradients):
            box = beside(*self._held, self._box)  # A trainer may have moved the model since.
            traced = trace_samples(
                *self._held, box, differentiable=True, check=not self._checked, dtype=self._dtype
            )
            self._checked, cell = True, traced.cells
            graph = checked_graph(traced.graph, self._property)
            property = with_graphs(self._property, graph, cell.lower.device, training=True)
            spec = Specification(graph, property, cell.lower)
            same_each_call = torch.Generator().manual_seed(0)
            points = scattered_points(cell, _CORNERS // 2, 0, same_each_call)[:, 0]
            sampled = spec.combine(row_values(spec, points, _TOLERANCE))
            if not sampled.isfinite().all():
                return _early_size(graph, points)
            if (sampled < 0).any():
                return self._shortfall(sampled).mean()
            return self._bounded(spec, cell)

    def _shortfall(self, margin: Tensor) -> Tensor:
        return (self.margin - margin).relu().log1p()

    def _bounded(self, spec: Specification, cell: Box) -> Tensor:
        method = self._method(with_margins(spec.graph, spec.rows), cell.lower)
        goal, centre = Goal(len(spec.rows.bias), spec.combine), torch.lerp(*cell, 0.5)
        for halvings in range(_HALVINGS):
            part = Box(*(torch.lerp(end, centre, 1 - 0.5**halvings) for end in cell))
            box = method.bound(part, NEVER).box
            margin = spec.combine(goal.values(box))[0]
            if margin.isfinite():
                width = (box.upper - box.lower).mean() * 2**halvings
                return self._shortfall(margin) + (width.log1p() if halvings else 0)
        raise _no_gradient("No enclosure is found even for a tiny box")


def _early_size(graph: Graph, points: Tensor) -> Tensor:
    """The outputs' size with all flows cut short, by the fewest halvings that let every run end."""
    for halvings in range(1, _HALVINGS):
        nodes = tuple(
            replace(node, end=node.start + (node.end - node.start) / 2**halvings)
            if isinstance(node, Flow)
            else node
            for node in graph.nodes
        )
        outputs = Simulator(replace(graph, nodes=nodes)).outputs(points, _TOLERANCE)
        if outputs.isfinite().all():
            return outputs.abs().log1p().mean() + halvings
    raise _no_gradient("The model gives NaN or an infinity, however short its solves are cut")


def _no_gradient(cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"{cause}, so SafetyLoss has no gradient. Look for a NaN weight, or a log, root or "
        "division at the edge of its domain; a lower learning rate may keep away from there."
    )
