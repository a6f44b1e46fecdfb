"""The value of a graph at points, its flows solved numerically. Nothing here is a bound."""

import math
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma
from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.evaluation import node_values, output_value
from torchnodev.graph.instants import Instant, Track, worst_instant
from torchnodev.graph.integration import integrate
from torchnodev.graph.nodes import Affine, Flow, Graph

# Above this size a dense exponential costs more than the solver.
_LARGEST_EXPONENTIAL = 512


class Simulator:
    """Runs a graph on (rows, input size) float64 points, with gradients to them and its constants.

    A row that is NaN, blows up or is too stiff for the step budget gives NaN, and leaves the other
    rows alone. Raises OutOfTime at the deadline.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._horizon = sum(node.end - node.start for node in graph.nodes if isinstance(node, Flow))
        self._exponentials: dict[tuple[Graph, float], tuple[Tensor, float]] = {}

    def outputs(self, points: Tensor, tolerance: float, deadline: Deadline = NEVER) -> Tensor:
        deadline.check()
        solver = partial(self.solve, tolerance=tolerance, deadline=deadline)
        return output_value(self.graph, points, solver)

    def solve(self, flow: Flow, start: Tensor, tolerance: float, deadline: Deadline) -> Tensor:
        """The end states of one flow."""
        return self._path(flow, start, 1, tolerance, deadline)[-1]

    def run(
        self, points: Tensor, tolerance: float, deadline: Deadline = NEVER
    ) -> tuple[Tensor, dict[int, Instant]]:
        """The outputs, and the worst instant of each clause that is active in some flow."""
        deadline.check()
        tracks: list[Track] = []
        solver = partial(self.follow, tracks=tracks, tolerance=tolerance, deadline=deadline)
        outputs = output_value(self.graph, points, solver)
        return outputs, self.instants(tracks, tolerance, deadline)

    def follow(
        self, flow: Flow, start: Tensor, tracks: list[Track], tolerance: float, deadline: Deadline
    ) -> Tensor:
        """Like `solve`, and if a clause is active in the flow, its steps are added to `tracks`."""
        if flow.watch is None or not any(flow.watch.active):
            return self.solve(flow, start, tolerance, deadline)
        duration, steps = flow.end - flow.start, {0.0: start}
        end = integrate(
            partial(output_value, flow.field),
            start,
            start.new_tensor([0, duration]),
            tolerance=tolerance,
            longest_step=self._longest_step(tolerance),
            deadline=deadline,
            steps=steps,
        )[-1]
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
            end = integrate(
                lambda state: lapse[:, None] * output_value(flow.field, state),
                start,
                start.new_tensor([0, 1]),
                tolerance=tolerance,
                longest_step=math.inf,  # It is part of a step that has been taken before.
                deadline=deadline,
            )[-1]
            return end.where(lapse[:, None] > 0, start)

        watch = tracks[0].flow.watch if tracks else None
        clauses = range(len(watch.active) if watch else 0)
        found = {clause: worst_instant(tracks, clause, advance) for clause in clauses}
        return {clause: instant for clause, instant in found.items() if instant is not None}

    def relative_error(self, flow: Flow, tolerance: float, device: torch.device) -> float:
        """An estimate of `solve`'s error, as a share of the state."""
        if not _has_exponential(flow):
            return tolerance
        # Scaling and squaring loses digits in proportion to the exponent's norm.
        _, norm = self._exponential(flow.field, flow.end - flow.start, device)
        return tolerance + gamma(4) * norm

    def trajectory(
        self, point: Tensor, tolerance: float, deadline: Deadline = NEVER
    ) -> tuple[Tensor, Tensor] | None:
        """`trajectories` from one flat point, with (times, size) states."""
        paths = self.trajectories(point[None], tolerance, deadline)
        return paths and (paths[0], paths[1][0])

    def trajectories(
        self, points: Tensor, tolerance: float, deadline: Deadline = NEVER
    ) -> tuple[Tensor, Tensor] | None:
        """The times and the (points, times, size) states of the solves of an unwatched graph.

        Each solve starts on the clock where the one before ended; the clock runs backwards if all
        solves do. Solves whose state differs in size from the first one's are left out.
        """
        if not self.graph.solves:
            return None
        size = self.graph.solves[0].size
        solves = [solve for solve in self.graph.solves if solve.size == size]
        stretches = max(1, sum(len(solve.times) - 1 for solve in solves))
        pieces = max(4, min(200, 100_000 // size) // stretches)
        solver = partial(self.solve, tolerance=tolerance, deadline=deadline)
        values = node_values(self.graph, points, solver)
        times: list[float] = []
        states: list[Tensor] = []
        for solve in solves:
            shift = times[-1] - solve.times[0] if times else 0.0
            for index, (time, place) in enumerate(zip(solve.times, solve.states, strict=True)):
                node = self.graph.nodes[place]
                if index and isinstance(node, Flow):
                    path = self._path(node, values[node.source], pieces, tolerance, deadline)
                    step = (time - solve.times[index - 1]) / pieces
                    times += [time + shift - step * left for left in range(pieces - 1, 0, -1)]
                    states += path[1:-1, :, :size]
                times.append(time + shift)
                states.append(values[place][:, :size])
        clock = points.new_tensor(times)
        return 0.0 - clock if all(s.backwards for s in solves) else clock, torch.stack(states, 1)

    def _path(
        self, flow: Flow, start: Tensor, pieces: int, tolerance: float, deadline: Deadline
    ) -> Tensor:
        """The (pieces + 1, rows, size) states at evenly spaced times."""
        deadline.check()
        duration = flow.end - flow.start
        if _has_exponential(flow):
            matrix, _ = self._exponential(flow.field, duration / pieces, start.device)
            states = [start]
            for _ in range(pieces):
                states.append(torch.addmm(matrix[-1, :-1], states[-1], matrix[:-1, :-1]))
            path = torch.stack(states)
            return path.masked_fill(~path[-1].isfinite().all(1, keepdim=True), math.nan)
        return integrate(
            partial(output_value, flow.field),
            start,
            torch.linspace(0, duration, pieces + 1, dtype=start.dtype, device=start.device),
            tolerance=tolerance,
            longest_step=self._longest_step(tolerance),
            deadline=deadline,
        )

    def _longest_step(self, tolerance: float) -> float:
        """No error estimate sees a brief pulse that a step jumps over."""
        return 4 * tolerance**0.2 * self._horizon

    def _exponential(self, field: Graph, time: float, device: torch.device) -> tuple[Tensor, float]:
        """The matrix that takes the row (x, 1) through an affine field, and its exponent's norm."""
        if (field, time) in self._exponentials:
            return self._exponentials[field, time]
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
            exponent = _field_matrix(field, device) * time
            norm = float(exponent.detach().abs().sum(1).max())
            matrix = exponent.matrix_exp() if math.isfinite(norm) else exponent * math.nan
        if not _is_trainable(field):  # A kept matrix would serve for one backward pass only.
            self._exponentials[field, time] = matrix, norm
        return matrix, norm


def _is_trainable(field: Graph) -> bool:
    nodes = [node for node in field.nodes if isinstance(node, Affine)]
    constants = [term.map.weight for node in nodes for term in node.terms]
    constants += [node.bias for node in nodes if node.bias is not None]
    return any(constant.requires_grad for constant in constants)


def _has_exponential(flow: Flow) -> bool:
    affine = all(isinstance(node, Affine) for node in flow.field.nodes[1:])
    return affine and flow.size <= _LARGEST_EXPONENTIAL


def _field_matrix(field: Graph, device: torch.device) -> Tensor:
    """[[Aᵀ, 0], [bᵀ, 0]] for the field A x + b. The bias has its own row, so it cannot drown A."""
    size = field.input_size
    values = [torch.eye(size + 1, size, dtype=torch.float64, device=device)]
    for node in field.nodes[1:]:
        assert isinstance(node, Affine)
        value = values[0].new_zeros(size + 1, node.size)
        for source, linear in node.terms:
            value += linear(values[source])
        if node.bias is not None:
            value[-1] += node.bias
        values.append(value)
    return torch.nn.functional.pad(values[field.output], (0, 1))
