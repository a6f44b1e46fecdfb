"""What the graph says of each value in a real run, and how far errors may move it.

The allowance is measured: the graph is run again with every node moved by its own error. Unlike a
worst-case bound, that does not grow with the graph's depth unless the real errors do.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.deadline import Deadline
from torchnodev.graph.checks.guard_run import FieldCall, RealRun, RealSolve
from torchnodev.graph.evaluation import Solver, node_values, output_value
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product, Solve
from torchnodev.graph.simulation.simulator import Simulator

_COPIES = 8
_SAFETY = 8
_LOOSER = 10  # Noisy flows are solved this much more loosely, which shows the error at kinks.
# Torch computes these to a relative accuracy.
_RELATIVE = frozenset({"relu", "tanh", "sigmoid", "exp", "sqrt", "reciprocal", "power", "square"})


class Reading(NamedTuple):
    """One quantity of a real run, and (copies, entries) values of it in the graph."""

    name: str
    real: Tensor
    expected: Tensor


class _Pair(NamedTuple):
    number: int  # Among the graph's solves, from 1.
    solve: Solve
    real: RealSolve


class Counterpart:
    """The graph's side of one real run from a flat float64 point.

    With `takes_states`, a flow ends where the real solver ended. Then the model and the graph do
    the same arithmetic, between the solves and in the fields, and only rounding can part them. Any
    other flow is simulated to `tolerance`.
    """

    def __init__(
        self,
        graph: Graph,
        point: Tensor,
        run: RealRun,
        tolerance: float,
        deadline: Deadline,
        *,
        takes_states: bool,
    ) -> None:
        self._graph, self._point, self._run = graph, point, run
        self._tolerance, self._deadline, self._takes_states = tolerance, deadline, takes_states
        self._simulator, self._rates = Simulator(graph), dict[Graph, Tensor]()
        self._pairs, self.lacks_a_solve = _paired(graph, run.solves)
        self._ends: dict[Flow, Tensor] = {}
        # No solver reports its state at a break point, so flows that end at one are simulated.
        to_break_points = 0
        for _, solve, real in self._pairs if takes_states else ():
            outputs, start = set(solve.output_times or solve.times), solve.times[0]
            for flow in (graph.nodes[state] for state in solve.states[1:]):
                assert isinstance(flow, Flow)
                if flow.end not in outputs:
                    to_break_points += 1
                    continue
                if flow.end in real.states and (start == real.span[0] or start in real.states):
                    self._ends[flow] = real.states[flow.end].to(point)[None]
                start = flow.end
        self.simulates = len(self._ends) + to_break_points < len(graph.flows)

    def values(self) -> list[Tensor]:
        """Each node's."""
        whole = self._simulator.solver([], self._tolerance, self._deadline)
        return node_values(self._graph, self._point[None], self._solve if self._ends else whole)

    def readings(self) -> list[Reading]:
        return self._read(self.values(), output_value)

    def allowances(self, readings: list[Reading], dtype: torch.dtype) -> list[Tensor]:
        """For each entry of each reading. It is infinite near a pole, an edge or an overflow."""
        noisy_run = _NoisyRun(dtype)

        def solve(flow: Flow, start: Tensor) -> Tensor:
            if flow in self._ends:
                return self._solve(flow, start)
            # The start gets noise too, since the flow may magnify an early error.
            start = noisy_run.with_noise(start, error(flow, start))
            end = self._simulator.path(flow, start, 1, _LOOSER * self._tolerance, self._deadline)
            return noisy_run.with_noise(end[-1], error(flow, end[-1]))

        def error(flow: Flow, state: Tensor) -> Tensor:
            drift = noisy_run.output(flow.field, state) - output_value(flow.field, state)
            # The simulator knows how float64 rounds an exponential, and the model may be coarser.
            rounding = self._simulator.relative_error(flow, 0, state.device)
            rounding *= noisy_run.eps / torch.finfo(torch.float64).eps
            share = self._tolerance + rounding + 4 * noisy_run.eps
            size = state.abs().amax(1, keepdim=True) + self._tolerance**0.5
            return drift.abs() * (flow.end - flow.start) + share * size

        values = noisy_run.values(self._graph, self._point.expand(_COPIES, -1), solve)
        return [
            _SAFETY * (noisy.expected - plain.expected).abs().amax(0).nan_to_num(math.inf, math.inf)
            for noisy, plain in zip(self._read(values, noisy_run.output), readings, strict=True)
        ]

    def _solve(self, flow: Flow, start: Tensor) -> Tensor:
        if flow not in self._ends:
            return self._simulator.path(flow, start, 1, self._tolerance, self._deadline)[-1]
        return self._completed(flow, start, self._ends[flow], flow.end - flow.start)[:, 0]

    def _completed(
        self, flow: Flow, start: Tensor, states: Tensor, lapses: Tensor | float
    ) -> Tensor:
        """Real (states, size) states as (copies, states, flow's size), with time and captures."""
        size, states = states.shape[1], states.expand(len(start), -1, -1)
        if size == flow.size:
            return states
        if flow.field not in self._rates:
            self._rates[flow.field] = output_value(flow.field, start[:1])[0, size:]
        return torch.cat([states, start[:, None, size:] + lapses * self._rates[flow.field]], 2)

    def _read(
        self, values: list[Tensor], field_value: Callable[[Graph, Tensor], Tensor]
    ) -> list[Reading]:
        graph, point = self._graph, self._point
        readings = [Reading("the output", self._run.output.to(point), values[graph.output])]
        probes = defaultdict[tuple[Graph, int], list[tuple[int, Tensor, Tensor]]](list)
        for number, solve, real in self._pairs:
            start = values[solve.states[0]]
            name = f"the start of solve {number}"
            readings.append(Reading(name, real.start.to(point), start[:, : solve.size]))
            if not self._takes_states:
                sign = -1 if solve.backwards else 1
                readings += [
                    Reading(
                        f"the state of solve {number} at t = {sign * time + 0.0}",
                        real.states[time].to(point),
                        values[state][:, : solve.size],
                    )
                    for time, state in zip(solve.times[1:], solve.states[1:], strict=True)
                    if time in real.states
                ]
                continue
            calls = defaultdict[int, list[FieldCall]](list)
            for call in real.calls:
                if solve.is_plainly_in_a_piece(call.time):
                    calls[solve.stretch_at(call.time) if solve.is_switched else 0].append(call)
            for place, own in calls.items():
                flow = graph.nodes[solve.states[place + 1]]
                assert isinstance(flow, Flow)
                times, states, derivatives = zip(*own, strict=True)
                lapses = point.new_tensor([[time - flow.start] for time in times])
                visited = torch.stack(states).to(point)
                full = self._completed(flow, values[flow.source], visited, lapses)
                probes[flow.field, solve.size].append((number, full, torch.cat(derivatives)))
        # Solves that share a field share one evaluation of it.
        for (field, size), parts in probes.items():
            numbers, states, derivatives = zip(*parts, strict=True)
            slopes = field_value(field, torch.cat(states, 1).flatten(0, 1))[:, :size]
            name = f"the field of solve {numbers[0]}" + " or a later one" * (len(numbers) > 1)
            real_slopes = torch.cat(derivatives).to(point)
            readings.append(Reading(name, real_slopes, slopes.reshape(len(values[0]), -1)))
        return readings


def _paired(graph: Graph, real: list[RealSolve]) -> tuple[list[_Pair], bool]:
    """The solves that the graph and the run both have, and whether the run has one more.

    Those of one size and span are paired in order. A closed form runs no solver, and if the run
    has fewer, there is no telling which are missing. Those are all left unpaired.
    """
    kinds = defaultdict[Any, tuple[list[int], list[RealSolve]]](lambda: ([], []))
    for place, solve in enumerate(graph.solves):
        if solve.semantics == "flow" and len(solve.times) > 1:
            kinds[solve.size, (solve.times[0], solve.times[-1])][0].append(place)
    for each in real:
        if each.span[0] < each.span[1]:
            kinds[len(each.start), each.span][1].append(each)
    pairs = [
        _Pair(place + 1, graph.solves[place], each)
        for places, runs in kinds.values()
        if len(places) == len(runs)
        for place, each in zip(places, runs, strict=True)
    ]
    has_more = any(len(runs) > len(places) for places, runs in kinds.values())
    return sorted(pairs, key=lambda pair: pair.number), has_more


class _NoisyRun:
    """Runs a graph with each node moved by as much as rounding to a dtype moves it."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._limits, self._generator = torch.finfo(dtype), torch.Generator().manual_seed(0)
        self._dtype, self.eps = dtype, self._limits.eps

    def output(self, field: Graph, points: Tensor) -> Tensor:
        return self.values(field, points, None)[field.output]

    def values(self, graph: Graph, points: Tensor, solver: Solver | None) -> list[Tensor]:
        values = [self.with_noise(points, self.eps * points.abs())]
        for node in graph.nodes[1:]:
            match node:
                case Affine():
                    value = points.new_zeros(len(points), node.size)
                    value = value if node.bias is None else value + node.bias
                    size = value.abs()
                    for source, linear in node.terms:
                        value = value + linear(values[source])
                        size = size + linear.apply(linear.magnitude, values[source].abs())
                case Elementwise():
                    value = node.function(values[node.source])
                    # Functions such as GELU and ELU are accurate only in absolute terms.
                    size = 2 * value.abs() + (0 if node.function.name in _RELATIVE else 1)
                case Product():
                    value = values[node.left] * values[node.right]
                    size = value.abs()
                case Flow():
                    assert solver is not None
                    value = solver(node, values[node.source])
                    size = value.abs()
            value = self.with_noise(value, self.eps * size + self._limits.tiny * (size > 0))
            values.append(value.where(size < self._limits.max, math.nan))
        return values

    def with_noise(self, values: Tensor, error: Tensor) -> Tensor:
        """The rows are `_COPIES` groups. The first two show what noise seldom does.

        One moves up at every node, as when many small steps all round one way. The other is really
        rounded, and so loses a small term in a large one altogether.
        """
        group = len(values) // _COPIES
        noise = torch.randn(values.shape, generator=self._generator, device="cpu").to(values)
        noise[:group] = 1
        noisy = values + error * noise
        noisy[group : 2 * group] = values[group : 2 * group].to(self._dtype)
        return noisy
