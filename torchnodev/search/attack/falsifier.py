"""The search for an input that violates the property: samples first, then gradient steps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import pulled_in, stepped_down
from torchnodev.arithmetic.cut_boxes import cut_like
from torchnodev.arithmetic.rounding import Box, cast_down, cast_up
from torchnodev.deadline import Deadline
from torchnodev.properties.specification import Specification
from torchnodev.search.attack.replay import Counterexample, Replay
from torchnodev.search.attack.runs import Runner
from torchnodev.search.attack.sampling import scattered_points
from torchnodev.search.sizes import points_at_once

_TOLERANCE = 1e-5
_SAMPLES = 256
_STARTS = 8
_CANDIDATES = 4
_CLOSEST = 2
_THOROUGH_STEPS, _QUICK_STEPS = 12, 4


class Attack(NamedTuple):
    """What an attack found, and the finite ones of its (samples, output size) outputs."""

    counterexample: Counterexample | None
    outputs: Tensor
    closest: Tensor | None = None  # The samples with the least margins.
    failures: int = 0  # The samples whose runs gave no finite value.


class Falsifier:
    """Attacks cells of one problem. It reports only what a tight replay confirms.

    A counterexample has the model's dtype and lies in its cell. The one exception is a coordinate
    in which the user's box holds no number of that dtype, such as exactly 0.1 for a float32 model.
    There it has the nearest number, which is what the model would be fed, and it is reported only
    if the unrounded point in the box violates too. It is always in the cells' balls.
    """

    def __init__(self, spec: Specification, seed: int = 0) -> None:
        self._spec, self._dtype = spec, spec.graph.dtype
        with torch.inference_mode(False):  # Autograd refuses tensors that were made in that mode.
            self._runner = Runner(spec)
        self._generator = torch.Generator().manual_seed(seed)
        self._replay = Replay(self._runner, self._generator)
        self._lowest_margin = math.inf
        self.worst_point: Tensor | None = None  # Where that margin was met.
        self._at_once = points_at_once(spec.graph)

    def attack(
        self, cells: Box, deadline: Deadline, *, thorough: bool, hints: Tensor | None = None
    ) -> Attack:
        """Attack finite (cells, input size) boxes. Raises OutOfTime at the deadline.

        `thorough` is for the whole box. Otherwise a cell gets a few points, among them its row of
        `hints`, a guess at its worst point.
        """
        with torch.inference_mode(False), torch.no_grad():
            cells, usable = self._shrink_to_dtype(cells, thorough)
            if not usable.any():
                return Attack(None, cells.lower.new_empty(0, self._spec.outputs))
            hints = None if hints is None else hints[usable]
            return self._attack(cells.take(usable), hints, thorough, deadline)

    def confirm(
        self, points: Tensor, cell: Box, deadline: Deadline, *, quick: bool
    ) -> Counterexample | None:
        """Move another attack's points into their (1, input size) cell, and replay them in turn."""
        for point in self._snap(points, self._shrink_to_dtype(cell, True)[0]):
            if found := self._replay.confirm(point[None], cell, deadline, quick=quick):
                return found
        return None

    def _attack(
        self, cells: Box, hints: Tensor | None, thorough: bool, deadline: Deadline
    ) -> Attack:
        samples = self._sample(cells, hints, thorough)
        points = samples.flatten(0, 1)
        parts = points.split(self._at_once)
        readings = torch.cat([self._runner.readings(part, _TOLERANCE, deadline) for part in parts])
        finite = readings[readings.isfinite().all(1), : self._spec.outputs]
        if found := self._confirm(points, readings, cells, deadline):
            return Attack(found, finite)

        # Rows differ in their units, so each is measured by its spread over the cell.
        values = self._runner.values(readings).unflatten(0, samples.shape[:2])
        spread = values.nan_to_num(-math.inf).amax(0) - values.nan_to_num(math.inf).amin(0)
        spread = torch.where(spread > 0, spread, 1)
        scores = self._margins(values / spread).flatten()
        margins = self._margins(values).flatten()
        # During refinement a descent is tried only from a new low near 0, since it is costly.
        promising = (margins < self._lowest_margin) & (scores < 0.5) | thorough
        self._note_lowest(points, margins)
        starts = _lowest(scores, promising & scores.isfinite(), min(_STARTS, self._at_once))
        if len(starts):
            owners = starts % len(spread)
            steps = _THOROUGH_STEPS if thorough else _QUICK_STEPS
            found = self._descend(
                points[starts], cells.take(owners), spread[owners], steps, deadline
            )
        closest = points[_lowest(margins, margins.isfinite(), _CLOSEST)]
        return Attack(found, finite, closest, len(points) - len(finite))

    def _shrink_to_dtype(self, cells: Box, whole: bool) -> tuple[Box, Tensor]:
        """The cells cut to numbers of the model's dtype, and which of them can hold a witness."""
        lower = cast_up(cells.lower, self._dtype).double()
        upper = cast_down(cells.upper, self._dtype).double()
        empty = lower > upper
        # The exception for a side without such a number is for the user's box, not for its parts.
        usable = (~empty | (cells.lower == cells.upper) | whole).all(1)
        shrunk = Box(cells.lower.where(empty, lower), cells.upper.where(empty, upper))
        return cut_like(shrunk, cells), usable

    def _snap(self, points: Tensor, cells: Box) -> Tensor:
        points = pulled_in(cells, points.clamp(*cells), self._dtype)
        return points.to(self._dtype).double().clamp(cells.lower, cells.upper)

    def _sample(self, cells: Box, hints: Tensor | None, thorough: bool) -> Tensor:
        """(samples, cells, size): the centre, opposite corners, random points and the hints."""
        size, pairs, inner = cells.lower.shape[1], 1, 1
        if thorough:
            total = max(16, min(_SAMPLES, 2**15 // size, 2**22 // self._spec.outputs))
            pairs, inner = total // 8, total - total // 4
        points = scattered_points(cells, pairs, inner, self._generator)
        if hints is not None:
            points = torch.cat([points, hints.where(~hints.isnan(), points[0])[None]])
        return self._snap(points, cells)

    def _descend(
        self, points: Tensor, cells: Box, spread: Tensor, steps: int, deadline: Deadline
    ) -> Counterexample | None:
        """Gradient steps, each start with its own stride, which shrinks when it fails."""
        scores, slopes, readings = self._score(points, spread, deadline)
        starts, stride = points, torch.full_like(points[:, :1], 0.5)
        for _ in range(steps):
            # To first order, the most that the score can still fall in two strides in the cell.
            downhill = stepped_down(cells, points, slopes, 2 * stride)
            fall = (slopes * (points - downhill)).sum(1)
            if scores.min() < -0.01 or not (scores.clamp(min=0) < 2 * fall).any():
                break
            trials = self._snap(stepped_down(cells, points, slopes, stride), cells)
            trial_scores, trial_slopes, trial_readings = self._score(trials, spread, deadline)
            better = (trial_scores < scores)[:, None]
            points, slopes = trials.where(better, points), trial_slopes.where(better, slopes)
            scores, readings = trial_scores.minimum(scores), trial_readings.where(better, readings)
            stride = stride.where(better, stride / 3)
        self._note_lowest(points, self._margins(self._runner.values(readings)))
        moved = (points != starts).any(1)
        return self._confirm(points[moved], readings[moved], cells, deadline)

    def _note_lowest(self, points: Tensor, margins: Tensor) -> None:
        margin, place = margins.min(0)
        if margin < self._lowest_margin:
            self._lowest_margin, self.worst_point = float(margin), points[place]

    def _score(
        self, points: Tensor, spread: Tensor, deadline: Deadline
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The margins in units of `spread`, their gradients, and the readings."""
        with torch.enable_grad():
            points = points.clone().requires_grad_()
            readings = self._runner.readings(points, _TOLERANCE, deadline)
            scores = self._margins(self._runner.values(readings) / spread)
            slopes = torch.zeros_like(points)
            if scores.requires_grad:  # A constant model has no gradient.
                (slopes,) = torch.autograd.grad(scores.sum(), points, materialize_grads=True)
        return scores.detach(), slopes.nan_to_num(0), readings.detach()

    def _confirm(
        self, points: Tensor, readings: Tensor, cells: Box, deadline: Deadline
    ) -> Counterexample | None:
        """Replay the worst points, if they violate or the loose solve's error may hide it."""
        values = self._runner.values(readings)
        error = 10 * _TOLERANCE * self._runner.magnitudes(readings)
        most = min(_CANDIDATES, self._at_once)
        candidates = _lowest(self._margins(values), self._margins(values - error) < 0, most)
        if not len(candidates):
            return None
        return self._replay.confirm(points[candidates], cells, deadline)

    def _margins(self, values: Tensor) -> Tensor:
        """A run that failed is no counterexample, so it ranks last."""
        return self._spec.combine(values).nan_to_num(math.inf, math.inf)


def _lowest(values: Tensor, among: Tensor, count: int) -> Tensor:
    """The places of the lowest values among the chosen ones."""
    places = among.nonzero()[:, 0]
    return places[values[places].argsort(stable=True)[:count]]
