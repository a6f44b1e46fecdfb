"""The value of a graph at points, and the worst instants of its watched flows."""

import math
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma
from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.graph.simulation.dormand_prince import dormand_prince
from torchnodev.graph.simulation.exponentials import Exponentials
from torchnodev.graph.simulation.instants import Instant, Track, worst_instant
from torchnodev.graph.simulation.supervisor import Supervisor


class Simulator:
    """Runs a graph on (rows, input size) float64 points, with gradients to them and its constants.

    A row that is NaN, blows up or is too stiff for the step budget gives NaN, and leaves the other
    rows alone. Raises OutOfTime at the deadline.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._horizon = graph.horizon
        self._exponentials = Exponentials()

    def outputs(self, points: Tensor, tolerance: float, deadline: Deadline = NEVER) -> Tensor:
        return self.run(points, tolerance, deadline)[0]

    def run(
        self, points: Tensor, tolerance: float, deadline: Deadline = NEVER
    ) -> tuple[Tensor, dict[int, Instant]]:
        """The outputs, and the worst instant of each clause that is active in some flow."""
        deadline.check()
        tracks: list[Track] = []
        solver = partial(self.follow, tracks=tracks, tolerance=tolerance, deadline=deadline)
        outputs = output_value(self.graph, points, solver)
        return outputs, self.instants(tracks, tolerance, deadline)

    def path(
        self, flow: Flow, start: Tensor, pieces: int, tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The (pieces + 1, rows, size) states of one flow, at evenly spaced times."""
        deadline.check()
        if exponential := self._exponentials.of(flow, pieces, start.device):
            return exponential.path(start, pieces)
        solve = self._supervisor(flow, tolerance, deadline)
        return _evenly(solve, start, flow.end - flow.start, pieces)

    def follow(
        self, flow: Flow, start: Tensor, tracks: list[Track], tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The end states of one flow. If a clause is active in it, its steps join `tracks`."""
        if flow.watch is None or not any(flow.watch.active):
            return self.path(flow, start, 1, tolerance, deadline)[-1]
        duration, steps = flow.end - flow.start, {0.0: start}
        end = _evenly(self._supervisor(flow, tolerance, deadline, steps), start, duration)[-1]
        steps[duration] = end
        states = torch.stack(list(steps.values()))
        states = states.masked_fill(end.isnan().any(1, keepdim=True), math.nan)
        tracks.append(Track(flow, start.new_tensor(list(steps)), states))
        return end

    def instants(
        self, tracks: list[Track], tolerance: float, deadline: Deadline
    ) -> dict[int, Instant]:
        """The worst instants on the tracks of one run, by clause."""

        def advance(flow: Flow, start: Tensor, lapse: Tensor) -> Tensor:
            def slowed(state: Tensor) -> Tensor:
                return lapse[:, None] * output_value(flow.field, state)

            # No limit on the step: this is part of one that has been taken before.
            end = _evenly(Supervisor(slowed, tolerance, math.inf, deadline), start, 1.0)[-1]
            return end.where(lapse[:, None] > 0, start)

        watch = tracks[0].flow.watch if tracks else None
        clauses = range(len(watch.active) if watch else 0)
        found = {clause: worst_instant(tracks, clause, advance) for clause in clauses}
        return {clause: instant for clause, instant in found.items() if instant is not None}

    def relative_error(self, flow: Flow, tolerance: float, device: torch.device) -> float:
        """An estimate of the error at a flow's end, as a share of the state."""
        exponential = self._exponentials.of(flow, 1, device)
        return tolerance + (gamma(4) * exponential.norm if exponential else 0)

    def _supervisor(
        self,
        flow: Flow,
        tolerance: float,
        deadline: Deadline,
        steps: dict[float, Tensor] | None = None,
    ) -> Supervisor:
        # No error estimate sees a brief pulse that a step jumps over.
        longest_step = 4 * tolerance**0.2 * self._horizon
        field = partial(output_value, flow.field)
        return Supervisor(field, tolerance, longest_step, deadline, steps)


def _evenly(solve: Supervisor, start: Tensor, duration: float, pieces: int = 1) -> Tensor:
    times = torch.linspace(0, duration, pieces + 1, dtype=start.dtype, device=start.device)
    return solve.run(dormand_prince, start, times)
