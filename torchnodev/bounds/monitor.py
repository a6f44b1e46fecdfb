"""What the states do between the ends of watched flows: the margins of `Always`, and the tube."""

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.linear import Dense
from torchnodev.arithmetic.rounding import Ball, Box, exact
from torchnodev.bounds.flows.trajectories import Trajectory
from torchnodev.bounds.method import Bounds, LinearPart
from torchnodev.graph.nodes import Flow, Watch


def watched_rows(watch: Watch, states: Box) -> Box:
    """The watch's rows over (..., size) boxes."""
    ball = Ball(*(part[..., : watch.weight.shape[1]] for part in states.ball()))
    return Dense(watch.weight).enclose(ball).plus(exact(watch.bias)).box()


class Monitor:
    """Collects one flow's steps. Its solver must record every step, or lose the cell."""

    def __init__(self, flow: Flow, cells: int, inputs: int, like: Tensor) -> None:
        assert flow.watch is not None
        self.watch = watch = flow.watch
        clauses = len(watch.active)
        even = [place / watch.slices for place in range(watch.slices + 1)]
        edges = flow.edges if isinstance(flow, Trajectory) else even
        self._edges = torch.tensor(edges, dtype=torch.float64, device=like.device)
        self.active = torch.tensor(watch.active, device=like.device)
        # Bounds on each clause's least margin so far, and the slopes of the row that has it.
        self.least = Box(*like.new_full((2, cells, clauses), torch.inf))
        self.slopes = like.new_zeros(cells, inputs, clauses)
        empty = like.new_full((cells, watch.slices, watch.weight.shape[1] + clauses), torch.inf)
        self.tube = Box(empty, -empty)

    def record(
        self, cells: Tensor, times: Tensor, states: Box, rows: Box, slopes: Tensor | None = None
    ) -> None:
        """Steps of some cells, between (steps + 1, cells) `times`, as shares of the flow's span.

        `states` and the watch's `rows` hold throughout each step, with the axes (steps, cells, …).
        `slopes` has the axes (steps, cells, rows, inputs).
        """
        # A row with no bound counts as violated: min and max would pass its NaN on to the others.
        lower = self.watch.combine(rows.lower.nan_to_num(-torch.inf, -torch.inf, -torch.inf))
        upper = self.watch.combine(rows.upper.nan_to_num(torch.inf, torch.inf, torch.inf))
        least, steps = lower.min(0)
        if slopes is not None and self.slopes.shape[1]:
            members = torch.arange(len(cells), device=cells.device)[:, None]
            row = (rows.lower[steps, members] - least[..., None]).abs().argmin(2)
            is_worse = (least < self.least.lower[cells])[:, None]
            self.slopes[cells] = slopes[steps, members, row].mT.where(is_worse, self.slopes[cells])
        self.least = Box(
            self.least.lower.index_copy(0, cells, least.minimum(self.least.lower[cells])),
            self.least.upper.index_copy(0, cells, upper.amin(0).minimum(self.least.upper[cells])),
        )
        with torch.no_grad():
            size = self.watch.weight.shape[1]
            own = Box(states.lower[..., :size], states.upper[..., :size])
            self._extend_tube(cells, times, boxes.concatenate([own, Box(lower, upper)], -1))

    def record_boxes(self, cells: Tensor, times: Tensor, states: Box) -> None:
        """Like `record`, for a method that knows the states by their boxes alone."""
        self.record(cells, times, states, watched_rows(self.watch, states))

    def lose(self, cells: Tensor) -> None:
        """These cells did not reach the flow's end."""
        self.least = Box(*(end.index_fill(0, cells, torch.nan) for end in self.least))
        self.tube.lower[cells] = self.tube.upper[cells] = torch.nan

    def is_blurred(self, cells: Tensor, rows: Tensor, rows_at_ends: Tensor) -> Tensor:
        """Which cells fail a clause only because a step is long, from the rows' lower bounds."""
        fails = self.watch.combine(rows).amin(0) < 0
        holds = self.watch.combine(rows_at_ends).amin((0, 1)).minimum(self.least.lower[cells]) >= 0
        return (fails & holds & self.active).any(1)

    def _extend_tube(self, cells: Tensor, times: Tensor, steps: Box) -> None:
        marks, edges = times.double()[..., None], self._edges
        apart = (marks[:-1] >= edges[1:]) | (marks[1:] <= edges[:-1])
        # A slice that rounding has left with no length lies in the steps that touch it.
        apart = apart.where(
            edges[:-1] < edges[1:], (marks[:-1] > edges[1:]) | (marks[1:] < edges[:-1])
        )
        apart = apart[..., None]
        lower = steps.lower[:, :, None].masked_fill(apart, torch.inf).amin(0)
        upper = steps.upper[:, :, None].masked_fill(apart, -torch.inf).amax(0)
        self.tube.lower[cells] = self.tube.lower[cells].minimum(lower)
        self.tube.upper[cells] = self.tube.upper[cells].maximum(upper)


class Trail:
    """The monitors of one pass over a graph. With `slopes`, the first symbols are the inputs."""

    def __init__(self, cells: Box, slopes: bool = False) -> None:
        self._like, self._inputs = cells.lower, cells.lower.shape[1] if slopes else 0
        self._monitors: list[Monitor] = []

    def monitor(self, flow: Flow) -> Monitor | None:
        if flow.watch is None:
            return None
        self._monitors.append(Monitor(flow, len(self._like), self._inputs, self._like))
        return self._monitors[-1]

    def complete(self, bounds: Bounds) -> Bounds:
        """The bounds with the tube, and with each clause's least margin in its leading column."""
        if not self._monitors:
            return bounds
        idle = ~torch.stack([monitor.active for monitor in self._monitors])[:, None]
        ends = zip(*(monitor.least for monitor in self._monitors), strict=True)
        lower, upper = (torch.stack(end).masked_fill(idle, torch.inf) for end in ends)
        (lower, worst), upper = lower.min(0), upper.amin(0)
        clauses, unwatched = lower.shape[1], idle.all(0)
        box = Box(
            *(
                torch.cat([whole[:, :clauses].where(unwatched, least), whole[:, clauses:]], 1)
                for whole, least in zip(bounds.box, (lower, upper), strict=True)
            )
        )
        linear = bounds.linear
        if linear is not None and self._inputs:
            slopes = torch.stack([monitor.slopes for monitor in self._monitors])
            slopes = slopes.gather(0, worst[None, :, None].expand_as(slopes[:1]))[0]
            linear = LinearPart(torch.cat([slopes, linear.slopes[..., clauses:]], 2), linear.blame)
        return Bounds(box, linear, boxes.concatenate([m.tube for m in self._monitors], 1))
