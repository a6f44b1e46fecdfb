"""The value of a graph at points, and the worst instants of its watched flows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import accumulate

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma
from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.evaluation import Solver, output_value
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.graph.simulation.chattering import can_chatter, euler
from torchnodev.graph.simulation.dormand_prince import dormand_prince
from torchnodev.graph.simulation.exponentials import Exponentials, has_exponential
from torchnodev.graph.simulation.fused import field_function
from torchnodev.graph.simulation.instants import Instant, Track, worst_instant
from torchnodev.graph.simulation.supervisor import Supervisor

# Over the horizon, at the tolerance 1. A tighter one gets more, so that two runs show their error.
_EULER_STEPS = 250


class Simulator:
    """Runs a graph on (rows, input size) float64 points, with gradients to them and its constants.

    A row that is NaN, blows up or is too stiff for the step budget gives NaN, and leaves the other
    rows alone. Raises OutOfTime at the deadline.

    A row that slides along a jump gives NaN too, unless the simulator `chatters`. Then the solve is
    repeated with Euler's steps, which are far less accurate than the tolerance.
    """

    def __init__(self, graph: Graph, *, chatters: bool = False) -> None:
        self.graph, self._chatters = graph, chatters
        self._strides: dict[Flow, Tensor | float] = {}
        self._horizon = graph.horizon
        self._exponentials, self._field = Exponentials(), cache(field_function)

    def outputs(self, points: Tensor, tolerance: float, deadline: Deadline = NEVER) -> Tensor:
        return self.run(points, tolerance, deadline)[0]

    def run(
        self, points: Tensor, tolerance: float, deadline: Deadline = NEVER
    ) -> tuple[Tensor, dict[int, Instant]]:
        """The outputs, and the worst instant of each clause that is active in some flow."""
        deadline.check()
        tracks: list[Track] = []
        outputs = output_value(self.graph, points, self.solver(tracks, tolerance, deadline))
        return outputs, self.instants(tracks, tolerance, deadline)

    def solver(self, tracks: list[Track], tolerance: float, deadline: Deadline) -> Solver:
        """Like `follow`, for one pass over the graph, with one solve for all of a solve's times."""
        ends: dict[Flow, Tensor] = {}

        def solve(flow: Flow, start: Tensor) -> Tensor:
            chain = self._chains.get(flow, ())
            if len(chain) > 1 and _is_watched(flow):
                ends.update(self._tracked(chain, start, tracks, tolerance, deadline))
            elif len(chain) > 1 and not has_exponential(flow):
                ends.update(self._through(chain, start, tolerance, deadline))
            if flow in ends:
                return ends.pop(flow)
            return self.follow(flow, start, tracks, tolerance, deadline)

        return solve

    def steps(
        self, point: Tensor, tracks: list[Track], tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The output at one point. Each solve's steps join `tracks`, as far as it got in time."""
        ends: dict[Flow, Tensor] = {}

        def solve(flow: Flow, start: Tensor) -> Tensor:
            if flow in ends:
                return ends.pop(flow)
            if has_exponential(flow) or not start.isfinite().all():
                return self.path(flow, start, 1, tolerance, deadline)[-1]
            chain, steps = self._chains.get(flow, [flow]), {0.0: start}
            try:
                ends.update(self._through(chain, start, tolerance, deadline, steps))
                if (end := ends[chain[-1]]).isfinite().all():
                    steps[_times(chain)[-1]] = end
            finally:
                times, states = start.new_tensor(list(steps)), torch.stack(list(steps.values()))
                tracks.append(Track(_whole(chain), times, states))
            return ends.pop(flow)

        return output_value(self.graph, point, solve)

    def path(
        self, flow: Flow, start: Tensor, pieces: int, tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The (pieces + 1, rows, size) states of one flow, at evenly spaced times."""
        deadline.check()
        if exponential := self._exponentials.of(flow, pieces, start.device):
            return exponential.path(start, pieces)
        times = _evenly(start, flow.end - flow.start, pieces)
        return self._solved([flow], start, times, tolerance, deadline)

    def follow(
        self, flow: Flow, start: Tensor, tracks: list[Track], tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The end states of one flow. If a clause is active in it, its steps join `tracks`."""
        if not _is_watched(flow):
            return self.path(flow, start, 1, tolerance, deadline)[-1]
        return self._tracked([flow], start, tracks, tolerance, deadline)[flow]

    def instants(
        self, tracks: list[Track], tolerance: float, deadline: Deadline
    ) -> dict[int, Instant]:
        """The worst instants on the tracks of one run, by clause."""

        def advance(field: Graph, start: Tensor, lapse: Tensor) -> Tensor:
            def slowed(state: Tensor) -> Tensor:
                return lapse[:, None] * self._field(field, state.device)(state)

            # No limit on the step: this is part of one that has been taken before.
            solve, times = Supervisor(slowed, tolerance, math.inf, deadline), _evenly(start, 1.0)
            end = solve.run(dormand_prince, start, times)[-1]
            if self._has_stalled(field, start, end):
                end = start + slowed(start)
            return end.where(lapse[:, None] > 0, start)

        watch = tracks[0].flow.watch if tracks else None
        clauses = range(len(watch.active) if watch else 0)
        found = {clause: worst_instant(tracks, clause, advance) for clause in clauses}
        return {clause: instant for clause, instant in found.items() if instant is not None}

    def relative_error(self, flow: Flow, tolerance: float, device: torch.device) -> float:
        """An estimate of the error at a flow's end, as a share of the state."""
        exponential = self._exponentials.of(flow, 1, device)
        return tolerance + (gamma(4) * exponential.norm if exponential else 0)

    def stride(self, flow: Flow) -> Tensor | float:
        """How far one step moved each entry, if the flow's last solve chattered, and else 0."""
        return self._strides.get(flow, 0.0)

    @cached_property
    def _chains(self) -> dict[Flow, list[Flow]]:
        """By its first flow, each run of flows that go on where the one before ended."""
        chains: dict[Flow, list[Flow]] = {}
        by_last: dict[int, list[Flow]] = {}
        for index, node in enumerate(self.graph.nodes):
            if isinstance(node, Flow):
                chain = by_last.pop(node.source, [])
                if not (chain and _continues(chain[-1], node)):
                    chain = chains[node] = []
                chain.append(node)
                by_last[index] = chain
        return chains

    def _tracked(
        self,
        chain: Sequence[Flow],
        start: Tensor,
        tracks: list[Track],
        tolerance: float,
        deadline: Deadline,
    ) -> dict[Flow, Tensor]:
        """Like `_through`, and the solve's steps join `tracks`."""
        steps = {0.0: start}
        ends = self._through(chain, start, tolerance, deadline, steps)
        end = steps[_times(chain)[-1]] = ends[chain[-1]]
        states = torch.stack(list(steps.values()))
        states = states.masked_fill(end.isnan().any(1, keepdim=True), math.nan)
        tracks.append(Track(_whole(chain), start.new_tensor(list(steps)), states))
        return ends

    def _through(
        self,
        chain: Sequence[Flow],
        start: Tensor,
        tolerance: float,
        deadline: Deadline,
        steps: dict[float, Tensor] | None = None,
    ) -> dict[Flow, Tensor]:
        """The end states of each flow of a chain, read off the steps of one solve."""
        times = start.new_tensor(_times(chain))
        states = self._solved(chain, start, times, tolerance, deadline, steps)
        return dict(zip(chain, states[1:], strict=True))

    def _solved(
        self,
        chain: Sequence[Flow],
        start: Tensor,
        times: Tensor,
        tolerance: float,
        deadline: Deadline,
        steps: dict[float, Tensor] | None = None,
    ) -> Tensor:
        """The (times, rows, size) states of one solve."""
        # No error estimate sees a brief pulse that a step jumps over.
        longest_step = 4 * tolerance**0.2 * self._horizon
        field = self._field(chain[0].field, start.device)
        solve = Supervisor(field, tolerance, longest_step, deadline, steps, len(chain))
        states = solve.run(dormand_prince, start, times)
        stride: Tensor | float = 0.0
        if self._has_stalled(chain[0].field, start, states[-1]):
            step = self._horizon * tolerance**0.1 / _EULER_STEPS
            states, stride = euler(field, start, times, step, deadline, steps)
        self._strides.update(dict.fromkeys(chain, stride))
        return states

    def _has_stalled(self, field: Graph, start: Tensor, end: Tensor) -> bool:
        if not (self._chatters and can_chatter(field)):
            return False
        return bool((start.isfinite().all(1) & end.isnan().any(1)).any())


def _continues(before: Flow, flow: Flow) -> bool:
    """Whether one solve can stand for both, given that the second starts from the first."""
    if before.field is not flow.field:
        return False
    if before.watch is None or flow.watch is None:
        return before.watch is flow.watch and before.end == flow.start
    # Each watched flow counts its own time from about 0.
    times = before.end + before.watch.shift, flow.start + flow.watch.shift
    return before.watch.active == flow.watch.active and math.isclose(*times, rel_tol=1e-14)


def _times(chain: Sequence[Flow]) -> list[float]:
    """0, and the time from the chain's start to each flow's end."""
    return list(accumulate((flow.end - flow.start for flow in chain), initial=0.0))


def _whole(chain: Sequence[Flow]) -> Flow:
    return (
        chain[0] if len(chain) == 1 else replace(chain[0], end=chain[0].start + _times(chain)[-1])
    )


def _is_watched(flow: Flow) -> bool:
    return flow.watch is not None and any(flow.watch.active)


def _evenly(like: Tensor, duration: float, pieces: int = 1) -> Tensor:
    return torch.linspace(0, duration, pieces + 1, dtype=like.dtype, device=like.device)
