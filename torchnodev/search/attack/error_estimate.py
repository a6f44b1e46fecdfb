"""An estimate of a replay's error, which takes in cancellation and sensitive flows.

It is the distance to runs at a looser tolerance, in which each value is perturbed at random by as
much as rounding could move it.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma
from torchnodev.deadline import Deadline
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product
from torchnodev.graph.simulation.instants import Track, clause_margins
from torchnodev.search.attack.runs import Runner

LOOSER = 100


class PerturbedRunner:
    """`tolerance` is that of the tight run."""

    def __init__(
        self, runner: Runner, generator: torch.Generator, tolerance: float, deadline: Deadline
    ) -> None:
        self._runner, self._spec, self._simulator = runner, runner.spec, runner.simulator
        self._generator, self._tolerance, self._deadline = generator, tolerance, deadline

    def readings(self, points: Tensor) -> Tensor:
        tracks: list[Track] = []
        outputs = self._output(self._spec.graph, points, tracks)
        instants = self._simulator.instants(tracks, LOOSER * self._tolerance, self._deadline)
        for clause, instant in instants.items():
            assert self._spec.watch is not None
            state = self._perturb(instant.state, self._tolerance * instant.state.abs())
            margin = clause_margins(self._spec.watch, state)[:, clause]
            instants[clause] = instant._replace(margin=margin)
        return self._runner.join(outputs, instants)

    def _output(self, graph: Graph, points: Tensor, tracks: list[Track]) -> Tensor:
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
                    # Perturbed at the start too, since the flow may magnify an early error.
                    start = values[node.source]
                    start = self._perturb(start, self._flow_error(node, start))
                    value = self._simulator.follow(
                        node, start, tracks, LOOSER * self._tolerance, self._deadline
                    )
                    error = self._flow_error(node, value)
            values.append(self._perturb(value, error))
        return values[graph.output]

    def _flow_error(self, flow: Flow, state: Tensor) -> Tensor:
        """The solver's error near a state, and the drift from rounding in the field."""
        perturbed = self._output(flow.field, state, [])
        drift = (perturbed - output_value(flow.field, state)).abs() * (flow.end - flow.start)
        drift = drift + self._simulator.stride(flow)
        share = self._simulator.relative_error(flow, self._tolerance, state.device)
        return drift + share * state.abs() + gamma(16) * state.abs().amax(1, keepdim=True)

    def _perturb(self, values: Tensor, error: Tensor) -> Tensor:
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
