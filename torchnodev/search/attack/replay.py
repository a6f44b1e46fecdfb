"""Confirming that a point violates a property by more than the error of computing it.

The point is solved at a tight tolerance, and again at a looser one in several copies, each of whose
values is shaken by as much as rounding could have moved it. The copies' distance from the tight
solve estimates its error, cancellation and sensitive flows included.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY, gamma
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product
from torchnodev.graph.simulation.instants import Track, clause_margins
from torchnodev.graph.simulation.trajectories import trajectories
from torchnodev.search.attack.runs import Failure, Runner
from torchnodev.search.attack.ties import exact_rows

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
    time: float | None = None  # When an `Always` fails worst.


class Replay:
    def __init__(self, runner: Runner, generator: torch.Generator) -> None:
        self._runner, self._claim, self._simulator = runner, runner.claim, runner.simulator
        self._generator = generator

    def confirm(
        self, points: Tensor, deadline: Deadline, *, quick: bool = False
    ) -> Counterexample | None:
        """The worst of some float64 points that surely violates, as does its cast to the dtype."""
        dtype = self._simulator.graph.dtype
        cast = points.to(dtype).double()
        versions = cast[None] if torch.equal(cast, points) else torch.stack([cast, points])
        for tolerance in (_QUICK_TOLERANCE, *_TOLERANCES) if quick else _TOLERANCES:
            outputs, instants = self._simulator.run(versions.flatten(0, 1), tolerance, deadline)
            readings = self._runner.join(outputs, instants).unflatten(0, versions.shape[:2])
            margins = self._claim.combine(self._runner.values(readings))
            runs = ((margins < 0) & readings.isfinite().all(-1)).all(0).nonzero()[:, 0]
            if not len(runs):
                return None
            versions, readings, margins = (x[:, runs] for x in (versions, readings, margins))
            sure = self._surely_violates(versions, readings, tolerance, deadline).all(0)
            if not sure.any():
                sure = self._ties(versions, margins)
            if sure.any():
                best = margins[0].masked_fill(~sure, 0).argmin()
                point, run = versions[0, best], int(runs[best])
                failure = self._runner.failure(outputs[run], instants, run)
                states, times = self._trajectory(point, failure, _LOOSER * tolerance, deadline)
                return Counterexample(
                    point.to(dtype),
                    outputs[run, : self._claim.outputs],
                    float(margins[0, best]),
                    states,
                    times,
                    None if failure is None else failure.time,
                )
        return None

    def _ties(self, versions: Tensor, margins: Tensor) -> Tensor:
        """Which points seem to tie where that violates, and do so in exact arithmetic too."""
        ties = (margins >= -TINY).all(0)
        for place in ties.nonzero()[:, 0].tolist():
            rows = torch.stack([exact_rows(self._claim, point) for point in versions[:, place]])
            ties[place] = (self._claim.combine(rows) < 0).all()
        return ties

    def _trajectory(
        self, point: Tensor, failure: Failure | None, tolerance: float, deadline: Deadline
    ) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """The states and their times, among which is that of the failure."""
        path = None
        with suppress(OutOfTime):  # The finding stands without its trajectory.
            path = trajectories(self._claim.model, point[None], tolerance, deadline)
        if path is None:
            return None, None
        times, (states,) = path
        if failure is not None and not (times == failure.time).any():
            times = torch.cat([times, times.new_tensor([failure.time])])
            order = (times - times[0]).abs().argsort(stable=True)
            times, states = times[order], torch.cat([states, failure.state[None]])[order]
        return states, times

    def _surely_violates(
        self, points: Tensor, readings: Tensor, tolerance: float, deadline: Deadline
    ) -> Tensor:
        copies = points.expand(_COPIES, *points.shape).flatten(0, -2)
        shaken = self._shaken_readings(copies, tolerance, deadline)
        shaken = shaken.reshape(_COPIES, *readings.shape)
        weight, bias = self._runner.rows
        error = _SAFETY * ((shaken - readings) @ weight.T).abs().amax(0)
        error += gamma(weight.shape[1] + 2) * (self._runner.magnitudes(readings) + bias.abs())
        # `combine` rises with every row, so this is the most that the margin can be.
        return self._claim.combine(self._runner.values(readings) + error) < 0

    def _shaken_readings(self, points: Tensor, tolerance: float, deadline: Deadline) -> Tensor:
        tracks: list[Track] = []
        outputs = self._shaken(self._claim.graph, points, tolerance, deadline, tracks)
        instants = self._simulator.instants(tracks, _LOOSER * tolerance, deadline)
        for clause, instant in instants.items():
            assert self._claim.watch is not None
            state = self._shake(instant.state, tolerance * instant.state.abs())
            margin = clause_margins(self._claim.watch, state)[:, clause]
            instants[clause] = instant._replace(margin=margin)
        return self._runner.join(outputs, instants)

    def _shaken(
        self,
        graph: Graph,
        points: Tensor,
        tolerance: float,
        deadline: Deadline,
        tracks: list[Track],
    ) -> Tensor:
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
                    value = self._simulator.follow(
                        node, start, tracks, _LOOSER * tolerance, deadline
                    )
                    error = self._flow_error(node, value, tolerance, deadline)
            values.append(self._shake(value, error))
        return values[graph.output]

    def _flow_error(
        self, flow: Flow, state: Tensor, tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The solver's error near a state, and the drift from rounding in the field."""
        shaken = self._shaken(flow.field, state, tolerance, deadline, [])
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
