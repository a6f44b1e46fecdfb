"""The only maker of counterexamples. Attacks propose points, and here they are checked.

A point must be an input, and violate the property by more than the error of computing it.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import in_balls
from torchnodev.arithmetic.rounding import TINY, Box, gamma
from torchnodev.bounds.auto import choose
from torchnodev.bounds.limits import SMALL_STATE, TooLarge
from torchnodev.bounds.margins import with_margins
from torchnodev.bounds.method import Method
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.simulation.trajectories import trajectories
from torchnodev.nn.disturbance import Signal
from torchnodev.properties.specification import Specification
from torchnodev.search.attack.error_estimate import LOOSER, PerturbedRunner
from torchnodev.search.attack.runs import Failure, Runner
from torchnodev.search.attack.ties import exact_rows

# The second is for violations that the first one's error hides.
_TOLERANCES = (1e-10, 1e-12)
_QUICK_TOLERANCE = 1e-7  # Tried first on large states, whose tight solves take seconds.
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
    disturbances: tuple[Signal, ...] = ()


class Replay:
    def __init__(self, runner: Runner, generator: torch.Generator) -> None:
        self._runner, self._spec, self._simulator = runner, runner.spec, runner.simulator
        self._generator, self._goals = generator, _GoalBounds(runner.spec)

    def confirm(
        self, points: Tensor, cells: Box, deadline: Deadline, *, quick: bool = False
    ) -> Counterexample | None:
        """The worst of some float64 points that surely violates, as does its cast to the dtype.

        A point counts only if it lies in one of the cells, which all have the same balls.
        """
        dtype = self._simulator.graph.dtype
        is_inside = (cells.lower <= points[:, None]) & (points[:, None] <= cells.upper)
        is_in_balls = in_balls(cells.take(slice(1)), points.to(dtype)[:, None])[:, 0]
        points = points[is_inside.all(2).any(1) & is_in_balls]
        if not len(points):
            return None
        cast = points.to(dtype).double()
        versions = cast[None] if torch.equal(cast, points) else torch.stack([cast, points])
        for tolerance in (_QUICK_TOLERANCE, *_TOLERANCES) if quick else _TOLERANCES:
            outputs, instants = self._simulator.run(versions.flatten(0, 1), tolerance, deadline)
            readings = self._runner.join(outputs, instants).unflatten(0, versions.shape[:2])
            margins = self._spec.combine(self._runner.values(readings))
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
                states, times = self._trajectory(point, failure, LOOSER * tolerance, deadline)
                return Counterexample(
                    point.to(dtype),
                    outputs[run, : self._spec.outputs],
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
            rows = torch.stack([exact_rows(self._spec, point) for point in versions[:, place]])
            ties[place] = (self._spec.combine(rows) < 0).all()
        return ties

    def _trajectory(
        self, point: Tensor, failure: Failure | None, tolerance: float, deadline: Deadline
    ) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """The states and their times, among which is that of the failure."""
        path = None
        with suppress(OutOfTime):  # The finding stands without its trajectory.
            path = trajectories(self._spec.model, point[None], tolerance, deadline)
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
        perturbed = PerturbedRunner(self._runner, self._generator, tolerance, deadline).readings(
            copies
        )
        perturbed = perturbed.reshape(_COPIES, *readings.shape)
        weight, bias = self._runner.rows
        error = _SAFETY * ((perturbed - readings) @ weight.T).abs().amax(0)
        error += gamma(weight.shape[1] + 2) * (self._runner.magnitudes(readings) + bias.abs())
        # `combine` rises with every row, so this is the most that the margin can be.
        highest = self._goals.proved(points, self._runner.values(readings) + error, deadline)
        return self._spec.combine(highest) < 0


class _GoalBounds:
    """Bounds a specification's `Eventually` clauses over its flows, on boxes of one point.

    A counterexample must miss a goal at every instant, which no simulation can show.
    """

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self._is_goal = torch.zeros_like(spec.rows.bias, dtype=torch.bool)
        for place, clause in enumerate(spec.clauses):
            self._is_goal[place] = clause.is_eventual

    @cached_property
    def _method(self) -> Method:
        """For few states, zonotopes at once, however many inputs there are: a point varies none."""
        graph, like = with_margins(self._spec.graph, self._spec.rows), self._spec.rows.bias
        if all(flow.size <= SMALL_STATE for flow in graph.flows):
            with suppress(TooLarge):
                return ZonotopeMethod(graph, like)
        return choose(graph, like)

    def proved(self, points: Tensor, rows: Tensor, deadline: Deadline) -> Tensor:
        """The (..., rows) upper estimates at (..., size) points, with the goals' ones proved.

        Where the verdict does not rest on a goal, its row is +∞.
        """
        if not self._is_goal.any() or not self._spec.graph.flows:
            return rows
        proved = rows.masked_fill(self._is_goal, math.inf)
        wanted = (self._spec.combine(rows) < 0) & ~(self._spec.combine(proved) < 0)
        if wanted.any():
            with torch.no_grad():
                box = self._method.bound(Box(points[wanted], points[wanted]), deadline).box
            highest = box.upper[:, : rows.shape[-1]].nan_to_num(math.inf, math.inf, math.inf)
            proved[wanted] = highest.where(self._is_goal, rows[wanted])
        return proved
