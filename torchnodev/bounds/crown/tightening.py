"""All that can be spent on one cell: optimised slopes, narrower boxes, then branching.

This file only proposes. Every bound that it returns has been checked in `refutation`.
"""

import math
import time
from contextlib import suppress

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown.ascent import Ascent
from torchnodev.bounds.crown.condensed import condense, fits
from torchnodev.bounds.crown.lagrangian import CLEARANCE, Subproblems
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.crown.refutation import Refutation, RowBounds
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.method import Goal
from torchnodev.deadline import Deadline, OutOfTime

# Steps of the ascent.
_ROOT_STEPS, _NARROWING_STEPS, _BRANCH_STEPS, _LEAF_STEPS = 20, 10, 12, 300
_ROUNDS = 20
_WORTHWHILE = 0.04  # The share of the gap that a round of narrowing must close to earn another.
_NARROWED_ENTRIES = 2**18  # The ReLUs that are narrowed, times the widest node's size.
_CANDIDATES = 3  # The ReLUs whose halves are tried before one is split.
_BATCH_ENTRIES = 2**18  # Of the variables, so that a batch stays in the cache.
_MOST_ENTRIES = 2**24  # Of the waiting parts' sides, and of their parameters.
_MOST_PARTS = 2**21


def tighten(network: Network, cell: Box, goal: Goal, deadline: Deadline) -> Tensor:
    """Lower bounds on the goal's rows over a (1, inputs) cell: the best found by the deadline."""
    try:
        bounds = RowBounds(network, cell, goal, deadline)
    except OutOfTime:
        return cell.lower.new_full((goal.rows,), -math.inf)
    if bounds.values.isfinite().all() and fits(bounds.lagrangian):
        with suppress(OutOfTime):
            _raise_rows(bounds, goal, deadline)
    return bounds.values


def _raise_rows(bounds: RowBounds, goal: Goal, deadline: Deadline) -> None:
    """Until the goal is met or out of reach."""
    lagrangian = bounds.lagrangian
    ascent = Ascent(lagrangian, condense(lagrangian, deadline))
    chunk = max(CHUNK_ENTRIES // 8 // lagrangian.network.widest, 1)
    for rows in lagrangian.rows.entries.split(chunk):
        subproblems = lagrangian.subproblems(lagrangian.relu_count + rows)
        bounds.bound_rows(rows, ascent.maximise(subproblems, _ROOT_STEPS, deadline)[1])
    failed = torch.zeros_like(bounds.values, dtype=torch.bool)
    while lagrangian.relu_count:
        values = bounds.values.masked_fill(failed, -math.inf)
        margin = goal.combine(values)
        if not -math.inf < margin < 0:
            return
        row = int((values - margin).abs().argmin())  # The one that holds the margin down.
        refutation = Refutation(bounds, row)
        if values[row] < CLEARANCE:
            _refute(refutation, ascent, deadline)
        failed[row] = not refutation.is_complete


def _refute(refutation: Refutation, ascent: Ascent, deadline: Deadline) -> None:
    """Narrower boxes raise the row's bound, which leaves fewer violating inputs, and so on."""
    lagrangian, root = refutation.lagrangian, refutation.root()
    _, parameters = ascent.maximise(root, _ROOT_STEPS, deadline)
    bound, root = refutation.bound(parameters), root._replace(parameters=parameters)
    if refutation.is_complete:
        return
    lowest, highest = ascent.lowest(root), ascent.lowest(root._replace(forms=-root.forms))
    radius = max(-float(lowest.bound + highest.bound) / 2, CLEARANCE)
    costs = (lowest.coefficients[0].abs() * ascent.height)[: lagrangian.relu_count]
    count = min(len(costs), _NARROWED_ENTRIES // lagrangian.network.widest)
    narrowing = _Narrowing(refutation, costs.topk(count).indices, radius)
    # In a shallow network the boxes are close already, and narrowing a few of them gains nothing.
    pays = count == len(costs) or len(lagrangian.relus) > 2
    for _ in range(_ROUNDS if pays else 0):
        narrowing.round(ascent, deadline)
        if refutation.is_complete:
            return
        ascent, gap = Ascent(refutation.lagrangian, ascent.layers), -bound
        _, parameters = ascent.maximise(refutation.root(), _ROOT_STEPS, deadline)
        bound = refutation.bound(parameters)
        if refutation.is_complete:
            return
        if not bound + gap > _WORTHWHILE * gap:
            break
    refutation.branch(parameters, Branching(ascent, deadline))


class _Narrowing:
    """Rounds of narrowing for some ReLUs' inputs. Each starts from the last one's parameters."""

    def __init__(self, refutation: Refutation, places: Tensor, radius: float) -> None:
        """`radius` is about half the width of the row's range."""
        self._refutation, self._places, self._radius = refutation, places.repeat(2), radius
        self._is_upper = torch.arange(2 * len(places), device=places.device) >= len(places)
        self._last: Subproblems | None = None

    def round(self, ascent: Ascent, deadline: Deadline) -> None:
        lower, upper = ascent.lagrangian.box
        ends = self._refutation.violating(self._places, self._is_upper)
        if self._last is not None:
            kept = self._last.parameters.where(self._last.sides == ends.sides, 0)
            ends = ends._replace(parameters=kept)
        unstable = ((lower < 0) & (upper > 0))[self._places].nonzero()[:, 0]
        if not len(unstable):
            return
        places = self._places[unstable]
        row_scale = ((upper - lower)[places] / self._radius).float()
        _, tuned = ascent.maximise(ends.take(unstable), _NARROWING_STEPS, deadline, row_scale)
        self._last = ends._replace(parameters=ends.parameters.index_copy(0, unstable, tuned))
        self._refutation.narrow(places, self._is_upper[unstable], tuned)


class Branching:
    """A `Strategy` for one row."""

    def __init__(self, ascent: Ascent, deadline: Deadline) -> None:
        self.batch = max(4, min(1024, _BATCH_ENTRIES // ascent.variables) // 2)
        self._ascent, self._deadline = ascent, deadline
        self._splits, self._started = 0, time.perf_counter()

    def choose(self, parts: Subproblems) -> Tensor:
        """Among the free ReLUs whose chords cost most, the one whose halves gain most at once."""
        self._splits += len(parts.sides)
        ascent, count = self._ascent, self._ascent.lagrangian.relu_count
        bound, _, coefficients = ascent.lowest(parts)
        costs = (coefficients.abs() * 1e-3 - coefficients.clamp(max=0)) * ascent.height
        costs = costs.nan_to_num(0).masked_fill(parts.sides != 0, -1)[:, :count]
        costs, candidates = costs.topk(min(_CANDIDATES, count))
        gains = []
        for places in candidates.T:
            halves = ascent.lowest(parts.halves(places)).bound.view(2, -1) - bound
            gains.append(halves.sum(0))
        scores = torch.stack(gains, 1).nan_to_num(0).masked_fill(costs < 0, -torch.inf)
        return candidates.gather(1, scores.argmax(1, keepdim=True))[:, 0]

    def tune(self, parts: Subproblems, are_leaves: bool) -> tuple[Tensor, Tensor]:
        steps = _LEAF_STEPS if are_leaves else _BRANCH_STEPS
        bounds, parameters = self._ascent.maximise(parts, steps, self._deadline)
        return bounds > 0, parameters

    def gives_up(self, waiting: int) -> bool:
        """Whether the waiting parts would take too much memory, or more than the time left."""
        if waiting * len(self._ascent.height) > _MOST_ENTRIES or self._splits > _MOST_PARTS:
            return True
        # Each waiting part takes at least one more split, and most take several.
        needed = 2 * waiting * (time.perf_counter() - self._started) / max(self._splits, 1)
        return self._splits > 2 * self.batch and not self._deadline.leaves(needed)
