"""Confirming that a point violates a property by more than the error of computing it.

The point is solved at a tight tolerance, and again at a looser one in several copies, each of whose
values is shaken by as much as rounding could have moved it. The copies' distance from the tight
solve estimates its error, cancellation and sensitive flows included.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product
from torchnodev.graph.simulation import Simulator
from torchnodev.properties.base import LinearProperty, Margins

# The second is for violations that the first one's error hides.
_TOLERANCES = (1e-10, 1e-12)
_QUICK_TOLERANCE = 1e-7  # Tried first on large states, whose tight solves take seconds.
_LOOSER = 100
_COPIES = 8
_SAFETY = 4


class Counterexample(NamedTuple):
    """A flat input in the model's dtype, its flat output, and its (times, size) ODE states."""

    point: Tensor
    output: Tensor
    margin: float
    trajectory: Tensor | None
    times: Tensor | None


class Replay:
    def __init__(
        self,
        simulator: Simulator,
        property: LinearProperty,
        rows: Margins,
        generator: torch.Generator,
    ) -> None:
        self._simulator, self._property, self._rows = simulator, property, rows
        self._generator = generator

    def confirm(
        self, points: Tensor, deadline: Deadline, *, quick: bool = False
    ) -> Counterexample | None:
        """The worst of some float64 points that surely violates, as does its cast to the dtype."""
        dtype = self._simulator.graph.dtype
        cast = points.to(dtype).double()
        versions = cast[None] if torch.equal(cast, points) else torch.stack([cast, points])
        for tolerance in (_QUICK_TOLERANCE, *_TOLERANCES) if quick else _TOLERANCES:
            outputs = self._simulator.outputs(versions.flatten(0, 1), tolerance, deadline)
            outputs = outputs.unflatten(0, versions.shape[:2])
            margins = self._property.combine(self._values(outputs))
            violating = ((margins < 0) & outputs.isfinite().all(-1)).all(0)
            if not violating.any():
                return None
            versions, outputs, margins = (x[:, violating] for x in (versions, outputs, margins))
            sure = self._surely_violates(versions, outputs, tolerance, deadline).all(0)
            if sure.any():
                best = margins[0].masked_fill(~sure, 0).argmin()
                point, times, states = versions[0, best], None, None
                with suppress(OutOfTime):  # The finding stands without its trajectory.
                    path = self._simulator.trajectory(point, _LOOSER * tolerance, deadline)
                    times, states = path or (None, None)
                margin = float(margins[0, best])
                return Counterexample(point.to(dtype), outputs[0, best], margin, states, times)
        return None

    def _values(self, outputs: Tensor) -> Tensor:
        return outputs @ self._rows.weight.T + self._rows.bias

    def _surely_violates(
        self, points: Tensor, outputs: Tensor, tolerance: float, deadline: Deadline
    ) -> Tensor:
        copies = points.expand(_COPIES, *points.shape).flatten(0, -2)
        shaken = self._shaken(self._simulator.graph, copies, tolerance, deadline)
        shaken = shaken.reshape(_COPIES, *outputs.shape)
        weight, bias = self._rows
        error = _SAFETY * ((shaken - outputs) @ weight.T).abs().amax(0)
        error += gamma(weight.shape[1] + 2) * (outputs.abs() @ weight.abs().T + bias.abs())
        # `combine` rises with every row, so this is the most that the margin can be.
        return self._property.combine(self._values(outputs) + error) < 0

    def _shaken(self, graph: Graph, points: Tensor, tolerance: float, deadline: Deadline) -> Tensor:
        """The graph's output with every node moved at random by the size of its own error."""
        values = [points]
        for node in graph.nodes[1:]:
            match node:
                case Affine():
                    value, error = _affine_with_error(node, values)
                case Elementwise():
                    value = node.function(values[node.source])
                    # The tails of functions such as GELU have an absolute error.
                    tail = values[node.source].abs().clamp(max=16) * (value != 0)
                    error = gamma(4) * (value.abs() + tail)
                case Product():
                    value = values[node.left] * values[node.right]
                    error = gamma(2) * value.abs()
                case Flow():
                    # Shaken at the start too, since the flow may magnify an early error.
                    start = values[node.source]
                    start = self._shake(start, self._flow_error(node, start, tolerance, deadline))
                    value = self._simulator.solve(node, start, _LOOSER * tolerance, deadline)
                    error = self._flow_error(node, value, tolerance, deadline)
            values.append(self._shake(value, error))
        return values[graph.output]

    def _flow_error(
        self, flow: Flow, state: Tensor, tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The solver's error near a state, and the drift from rounding in the field."""
        shaken = self._shaken(flow.field, state, tolerance, deadline)
        drift = (shaken - output_value(flow.field, state)).abs() * (flow.end - flow.start)
        share = self._simulator.relative_error(flow, tolerance, state.device)
        return drift + share * state.abs() + gamma(16) * state.abs().amax(1, keepdim=True)

    def _shake(self, values: Tensor, error: Tensor) -> Tensor:
        noise = torch.randn(
            values.shape, generator=self._generator, dtype=values.dtype, device="cpu"
        )
        return values + error * noise.to(values.device)


def _affine_with_error(node: Affine, values: list[Tensor]) -> tuple[Tensor, Tensor]:
    value = values[0].new_zeros(len(values[0]), node.size)
    if node.bias is not None:
        value = value + node.bias
    error = torch.zeros_like(value) + (0 if node.bias_error is None else node.bias_error)
    for source, linear in node.terms:
        size = values[source].abs()
        value = value + linear(values[source])
        error += gamma(linear.fan_in) * linear.apply(linear.weight.abs(), size)
        error += gamma(2) * value.abs()
        if linear.error is not None:
            error += linear.apply(linear.error, size)
    return value, error
