"""States and margins over time: bounds in slices, and a few sampled trajectories."""

import math
from collections.abc import Iterable
from functools import reduce

import torch

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds
from torchnodev.bounds.pieces import watched_rows
from torchnodev.deadline import Deadline
from torchnodev.graph.conditions import checks_of
from torchnodev.graph.simulation.trajectories import Trajectories, trajectories
from torchnodev.properties.specification import Specification
from torchnodev.results.time_tube import TimeTube
from torchnodev.search.attack.sampling import scattered_points

_CORNERS, _INNER = 4, 3
_TOLERANCE = 1e-6


class Slices:
    """A specification's slices of time, the flows' and the fixed steps', in order."""

    def __init__(self, spec: Specification) -> None:
        assert spec.timeline is not None and spec.watch is not None
        self._spec, self._timeline, self._watch = spec, spec.timeline, spec.watch
        steps = [(spec.timeline.user_time(time),) * 2 for time, _ in spec.timeline.steps]
        times = spec.watch.bias.new_tensor([*spec.slice_times, *steps])
        self._order = (spec.timeline.sign * times.sum(1)).argsort(stable=True)
        self.times = times[self._order]
        self.shape = len(times), spec.timeline.size + len(spec.clauses)

    def read(self, bounds: Bounds, rows: int) -> Box:
        """Each cell's (slices, states + clauses) box, from bounds on the rows and the outputs."""
        parts = [] if bounds.tube is None else [bounds.tube]
        if self._timeline.steps:
            parts.append(self._at_steps(bounds.box, rows))
        tubes = Box(*(end[:, self._order] for end in boxes.concatenate(parts, 1)))
        if not checks_of(self._spec.model):
            return tubes
        # Only the output holds the checks, and another branch may have other states.
        return Box(*(end.where(bounds.box.is_finite()[:, None, None], math.nan) for end in tubes))

    def tube(self, box: Box | None) -> TimeTube:
        """The tube of a (slices, states + clauses) box. Without one, it is unbounded."""
        box = box or Box(*self.times.new_full((2, *self.shape), math.nan))
        return TimeTube.enclosing(self.times, box, len(self._spec.clauses))

    def _at_steps(self, box: Box, rows: int) -> Box:
        watch, states = self._watch, Box(*(self._spec.step_states(end[:, rows:]) for end in box))
        margins = Box(*map(watch.combine, watched_rows(watch, states)))
        # Within a window the rows were bounded themselves, which is closer.
        for place, clause in enumerate(self._spec.clauses):
            if clause.at_steps is not None:
                own = slice(None), self._timeline.steps_within(clause.window), place
                margins.lower[own] = margins.lower[own].fmax(clause.at_steps(box.lower))
                margins.upper[own] = margins.upper[own].fmin(clause.at_steps(box.upper))
        return boxes.concatenate([states, margins], -1)


def hull_of_cells(tubes: Box) -> Box | None:
    """The hull along the first axis, if there is any cell. NaN stays."""
    return Box(tubes.lower.amin(0), tubes.upper.amax(0)) if len(tubes.lower) else None


def hull(tubes: Iterable[Box | None]) -> Box | None:
    given = [tube for tube in tubes if tube is not None]
    return reduce(boxes.hull, given) if given else None


def sample_trajectories(
    spec: Specification, cell: Box, seed: int, deadline: Deadline
) -> Trajectories | None:
    """Times and (samples, times, size) states, from a cell's centre, corners and inner points."""
    generator = torch.Generator().manual_seed(seed)
    points = scattered_points(cell, _CORNERS // 2, _INNER, generator)[:, 0]
    with torch.no_grad():
        return trajectories(spec.model, points, _TOLERANCE, deadline)
