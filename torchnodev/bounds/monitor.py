"""What the states do between the ends of watched flows: the clauses' margins, and the tube."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds, LinearPart
from torchnodev.bounds.pieces import Pieces, Section
from torchnodev.bounds.trajectories import Trajectory
from torchnodev.graph.nodes import Flow, Watch

_GRID = 9  # Instants at each zoom into a piece. The next grid is 4 times as fine.
_ZOOMS = 6
_CANDIDATES = 2  # The pieces that are zoomed into, by each of two measures.
# Stands for a margin's missing upper end, as an infinite one would spoil the lower end's proof.
_UNBOUNDED = 1e300


class Reading(NamedTuple):
    """Some pieces of a flow, for some cells. Tensors have the axes (pieces, cells, …)."""

    cells: Tensor  # (cells,)
    times: Tensor  # The pieces' ends, as shares of the flow's span.
    states: Box
    rows: Box
    margins: Box
    # A margin that each trajectory has at some instant of the piece, and of the clause's window.
    reached: Tensor
    slopes: Tensor | None  # (pieces, cells, rows, inputs)

    def take(self, chosen: Tensor) -> "Reading":
        states, rows, margins = (Box(*(end[:, chosen] for end in box)) for box in self[2:5])
        slopes = None if self.slopes is None else self.slopes[:, chosen]
        times, reached = self.times[:, chosen], self.reached[:, chosen]
        return Reading(self.cells[chosen], times, states, rows, margins, reached, slopes)


class Monitor:
    """Collects one flow's steps. Its solver must record every step, or lose the cell."""

    def __init__(self, flow: Flow, cells: Box, inputs: int) -> None:
        assert flow.watch is not None
        self.watch = watch = flow.watch
        like, count, clauses = cells.lower, len(cells.lower), len(watch.active)
        even = [place / watch.slices for place in range(watch.slices + 1)]
        edges = flow.edges if isinstance(flow, Trajectory) else even
        self._edges = torch.tensor(edges, dtype=torch.float64, device=like.device)
        self.active = torch.tensor(watch.active, device=like.device)
        self.eventual = torch.tensor(watch.eventual, device=like.device)
        self._goals = (self.active & self.eventual).nonzero()[:, 0].tolist()
        self._is_point = (cells.lower == cells.upper).all(1)
        # Instants this close to the flow's ends may lie outside a window, so they meet no goal.
        # It is a share of the flow, with room for the rounding of such shares.
        self._fringe = min(watch.fringe / (flow.end - flow.start) + 2.0**-48, 1)
        # Bounds on each clause's least margin so far and on its greatest, and the slopes of the row
        # that has the one which counts.
        self._least = Box(*like.new_full((2, count, clauses), torch.inf))
        self._greatest = Box(*like.new_full((2, count, clauses), -torch.inf))
        self.slopes = like.new_zeros(count, inputs, clauses)
        empty = like.new_full((count, watch.slices, watch.weight.shape[1] + clauses), torch.inf)
        self.tube = Box(empty, -empty)

    def read(
        self, cells: Tensor, times: Tensor, pieces: Pieces, slopes: Tensor | None = None
    ) -> Reading:
        """Pieces between (pieces + 1, cells) `times`. `slopes` are those of the linear rows."""
        swept = pieces.swept()
        rows, own_slopes = swept.rows(self.watch, pieces.noise_radii)
        if slopes is not None and own_slopes is not None:
            slopes = torch.cat([slopes, own_slopes[..., : slopes.shape[-1]]], 2)
        margins = _margins(self.watch, rows)
        states = Box(*(end[..., : self.watch.weight.shape[1]] for end in swept.box))
        reached = self._reached(times, pieces, rows, margins) if self._goals else margins.lower
        if self._goals and self._is_point[cells].any():
            closer = margins.upper.minimum(self._highest(pieces, margins.upper))
            margins = Box(margins.lower, closer.where(self._is_point[cells, None], margins.upper))
        return Reading(cells, times, states, rows, margins, reached, slopes)

    def record(self, reading: Reading) -> None:
        cells, (lower, upper) = reading.cells, reading.margins
        (least, worst), (reached, best) = lower.min(0), reading.reached.max(0)
        if reading.slopes is not None and self.slopes.shape[1]:
            members = torch.arange(len(cells), device=cells.device)[:, None]
            piece = best.where(self.eventual, worst)
            margin = lower.gather(0, piece[None])[0]
            row = (reading.rows.lower[piece, members] - margin[..., None]).abs().argmin(2)
            is_better = reached > self._greatest.lower[cells]
            is_worse = least < self._least.lower[cells]
            counts = is_better.where(self.eventual, is_worse)[:, None]
            slopes = reading.slopes[piece, members, row].mT
            self.slopes[cells] = slopes.where(counts, self.slopes[cells])
        self._least = _updated(self._least, cells, Box(least, upper.amin(0)), torch.minimum)
        if self._goals:
            greatest = Box(reached, upper.amax(0).nan_to_num(posinf=_UNBOUNDED))
            self._greatest = _updated(self._greatest, cells, greatest, torch.maximum)
        with torch.no_grad():
            steps = boxes.concatenate([reading.states, reading.margins], -1)
            self._extend_tube(cells, reading.times, steps)

    def record_boxes(self, cells: Tensor, times: Tensor, first: Box, last: Box) -> None:
        """For a method that knows the states by their boxes alone, at each step's two ends."""
        pieces = Pieces(Section.of_boxes(self.watch, first), Section.of_boxes(self.watch, last))
        self.record(self.read(cells, times, pieces))

    def lose(self, cells: Tensor) -> None:
        """These cells did not reach the flow's end."""
        self._least, self._greatest = (
            Box(*(end.index_fill(0, cells, torch.nan) for end in box))
            for box in (self._least, self._greatest)
        )
        self.tube.lower[cells] = self.tube.upper[cells] = torch.nan

    def margins(self) -> Box:
        """(cells, clauses) bounds on the least margin, or for an eventual clause the greatest."""
        # Some instant of the flow is in the window, so what holds throughout is reached there.
        reached = self._greatest.lower.maximum(self._least.lower)
        if self.watch.doubtful:
            places = torch.tensor(self.watch.doubtful, device=reached.device)
            reached = reached.index_fill(1, places, -torch.inf)
        return Box(
            reached.where(self.eventual, self._least.lower),
            self._greatest.upper.where(self.eventual, self._least.upper),
        )

    @torch.no_grad()
    def is_blurred(self, reading: Reading, sharp: Callable[[], Pieces]) -> Tensor:
        """For which cells a clause stays undecided only because the steps are long.

        `sharp` gives the pieces without the errors that are due to the steps' length.
        """
        cells, (lower, upper) = reading.cells, reading.margins
        fails = ~self.eventual & (lower.amin(0) < 0) & (self._least.lower[cells] >= 0)
        reached = reading.reached.amax(0).maximum(self._greatest.lower[cells])
        is_near = self.eventual & (reached < 0) & (upper.amax(0) >= 0)
        if not ((fails | is_near) & self.active).any():
            return torch.zeros_like(cells, dtype=torch.bool)
        pieces = sharp()
        at_ends = [_margins(self.watch, end.rows(self.watch)[0]) for end in pieces[:2]]
        is_blurred = fails & (boxes.hull(*at_ends).lower.amin(0) >= 0)
        if self._goals:
            # A single trajectory meets the goal or misses it, and short steps will show which.
            meets = self._reached(reading.times, pieces, reading.rows, reading.margins).amax(0) >= 0
            is_blurred |= is_near & (meets | self._is_point[cells, None])
        return (is_blurred & self.active).any(1)

    def _reached(self, times: Tensor, pieces: Pieces, rows: Box, margins: Box) -> Tensor:
        """For each piece, a margin that all trajectories have at one instant within the window.

        The bound over the whole piece is one. In the most promising pieces, single instants are
        searched for a better one. The search only chooses the instant, and the bound is proved.
        """
        start, end = times[:-1].double(), times[1:].double()
        meets_window = (end >= self._fringe) & (start <= 1 - self._fringe)
        reached = margins.lower.masked_fill(~meets_window[..., None], -torch.inf)
        size = self.watch.weight.shape[1]
        members = torch.arange(times.shape[1], device=times.device)
        linear = pieces.first.box.lower.maximum(pieces.last.box.lower)[..., size:]
        optimistic = torch.cat([linear, rows.upper[..., linear.shape[-1] :]], -1)
        estimates = _least_margins(self.watch, optimistic)
        columns = list(reached.unbind(-1))
        for clause in self._goals:
            may_meet = (estimates[..., clause] >= 0).any(0)
            if not may_meet.any():
                continue
            measures = torch.stack([reached[..., clause], estimates[..., clause]])
            chosen = measures.topk(min(_CANDIDATES, len(start)), 1).indices.flatten(0, 1)
            first, length = start[chosen, members], (end - start)[chosen, members]
            least = ((self._fringe - first) / length).clamp(min=0)
            most = ((1 - self._fringe - first) / length).clamp(max=1)
            likeliest = pieces.map(itemgetter((chosen, members)))
            best = self._best_instant(likeliest, clause, least.clamp(max=1), most.clamp(min=0))
            best = best.where((least <= most) & may_meet, -torch.inf)
            columns[clause] = columns[clause].scatter_reduce(0, chosen, best, "amax")
        return torch.stack(columns, -1)

    @torch.no_grad()
    def _highest(self, pieces: Pieces, upper: Tensor) -> Tensor:
        """Closer upper bounds on the goals' margins, from parts of the pieces that come nearest.

        Beside the corner of a goal, a whole piece's box may touch it though no state does.
        """
        members, upper = torch.arange(upper.shape[1], device=upper.device), upper.clone()
        grid = torch.linspace(0, 1, _GRID, dtype=upper.dtype, device=upper.device)[:, None, None]
        for clause in self._goals:
            if not (upper[..., clause] >= 0).any():
                continue
            chosen = upper[..., clause].topk(min(2 * _CANDIDATES, len(upper)), 0).indices
            nearest = pieces.map(itemgetter((chosen, members)))
            start, end = upper.new_zeros(chosen.shape), upper.new_ones(chosen.shape)
            left_behind = torch.full_like(start, -torch.inf)
            for _ in range(_ZOOMS):
                marks = torch.lerp(start, end, grid)
                rows, _ = Pieces.between(nearest.at(marks)).swept().rows(self.watch)
                parts = _margins(self.watch, rows).upper[..., clause]
                # The next zoom is into the highest part and its two neighbours.
                first = (parts.argmax(0, keepdim=True) - 1).clamp(0, _GRID - 4)
                start, end = marks.gather(0, first)[0], marks.gather(0, first + 3)[0]
                places = torch.arange(_GRID - 1, device=first.device)[:, None, None] - first
                rest = parts.masked_fill((places >= 0) & (places < 3), -torch.inf)
                left_behind = left_behind.maximum(rest.amax(0))
            upper[chosen, members, clause] = left_behind.maximum(parts.amax(0))
        return upper

    def _best_instant(self, pieces: Pieces, clause: int, least: Tensor, most: Tensor) -> Tensor:
        """The highest lower bound on a margin that is found between two shares of each piece."""

        def margin(shares: Tensor) -> Tensor:
            rows, _ = pieces.at(shares.to(pieces.first.box.lower)).rows(self.watch)
            return _margins(self.watch, rows).lower[..., clause]

        grid = torch.linspace(0, 1, _GRID, dtype=least.dtype, device=least.device)[:, None, None]
        with torch.no_grad():
            lower, upper = least, most
            for _ in range(_ZOOMS):
                trials = torch.lerp(lower, upper, grid).clamp(least, most)
                best, place = margin(trials).max(0)
                share, spacing = trials.gather(0, place[None])[0], (upper - lower) / (_GRID - 1)
                lower, upper = (share - spacing).maximum(least), (share + spacing).minimum(most)
        return margin(share) if torch.is_grad_enabled() else best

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


def _margins(watch: Watch, rows: Box) -> Box:
    upper = watch.combine(rows.upper.nan_to_num(torch.inf, torch.inf, torch.inf))
    return Box(_least_margins(watch, rows.lower), upper)


def _least_margins(watch: Watch, lower: Tensor) -> Tensor:
    # A row with no bound counts as violated: min and max would pass its NaN on to the others.
    return watch.combine(lower.nan_to_num(-torch.inf, -torch.inf, -torch.inf))


def _updated(whole: Box, cells: Tensor, part: Box, join: Callable[[Tensor, Tensor], Tensor]) -> Box:
    pairs = zip(whole, part, strict=True)
    return Box(*(old.index_copy(0, cells, join(new, old[cells])) for old, new in pairs))


class Trail:
    """The monitors of one pass over a graph. With `slopes`, the first symbols are the inputs."""

    def __init__(self, cells: Box, slopes: bool = False) -> None:
        self._cells, self._inputs = cells, cells.lower.shape[1] if slopes else 0
        self._monitors: list[Monitor] = []

    def monitor(self, flow: Flow, members: Tensor | None = None) -> Monitor | None:
        """Given the `members` that start the flow, the other cells are lost."""
        if flow.watch is None:
            return None
        monitor, count = Monitor(flow, self._cells, self._inputs), len(self._cells.lower)
        if members is not None and len(members) < count:
            cells = torch.arange(count, device=members.device)
            monitor.lose(cells[~torch.isin(cells, members)])
        self._monitors.append(monitor)
        return monitor

    def complete(self, bounds: Bounds) -> Bounds:
        """The bounds with the tube, and with each clause's margin in its leading column."""
        if not self._monitors:
            return bounds
        idle = ~torch.stack([monitor.active for monitor in self._monitors])[:, None]
        ends = zip(*(monitor.margins() for monitor in self._monitors), strict=True)
        # The greatest over the flows is the least of the negatives, negated.
        signs = 1 - 2 * self._monitors[0].eventual.int()
        lower, upper = ((signs * torch.stack(end)).masked_fill(idle, torch.inf) for end in ends)
        (lower, worst), upper = lower.min(0), upper.amin(0)
        lower, upper = signs * lower, signs * upper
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
