"""The global time of a graph's solves, in which each starts where the one before it ended.

A user's window is placed in that time exactly, with one exception. The time of a fixed step may
have been rounded or summed, so a window's end stands for a grid point if rounding explains the gap
between them and the gap is small against the step. If rounding could explain a larger gap, either
reading might be wrong, and the window is refused.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchnodev.arithmetic.rounding import UNIT
from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import NO_LAG, Graph, Lag, Solve
from torchnodev.graph.simulation.instants import resolution

_FLOAT32_UNIT = 2.0**-24
# The largest gaps, as shares of a step, that count as one rounding, as summed roundings, and as
# ambiguous. Summed roundings seldom come near their bound, so they may explain less.
_ROUNDED, _SUMMED, _AMBIGUOUS = 1 / 32, 1 / 1024, 1 / 4
# How many grid points to try on each side of a window's end. Several may differ by rounding alone.
_NEIGHBOURS = 8

# A start and an end in global time. It ascends, so it is the user's negated if all solves run back.
Window = tuple[Fraction, Fraction]


class Segment(NamedTuple):
    """Part of a flow, from `start` to `end` in local time. Global time is that plus `shift`.

    Beside a rounded break point, the true time lags. That changes evenly from one end to the other.
    """

    start: float
    end: float
    shift: Fraction
    start_lag: Lag = NO_LAG
    end_lag: Lag = NO_LAG

    @property
    def clock_error(self) -> Fraction:
        return max(map(abs, (*self.start_lag, *self.end_lag)))

    def meets(self, window: Window) -> bool:
        """Whether it may hold an instant of the window."""
        return self._meets(window, self.start_lag[0], self.end_lag[1])

    def surely_meets(self, window: Window) -> bool:
        return self._meets(window, self.start_lag[1], self.end_lag[0])

    def _meets(self, window: Window, start_lag: Fraction, end_lag: Fraction) -> bool:
        start, end = Fraction(self.start) + start_lag, Fraction(self.end) + end_lag
        return start + self.shift <= window[1] and window[0] <= end + self.shift


class GridPoint(NamedTuple):
    """A global time at which a fixed step is taken, or a flow starts or ends."""

    time: Fraction
    step: float  # The longer of the steps before and after it.
    rounding: float  # How far it can be from the time that was meant, if computed at once.
    drift: float  # The same, if it was summed step by step.

    def is_named_by(self, end: float) -> bool:
        gap, rounding, drift = self._against(end)
        return gap <= max(min(rounding, _ROUNDED * self.step), min(drift, _SUMMED * self.step))

    def may_be_named_by(self, end: float) -> bool:
        gap, rounding, drift = self._against(end)
        return gap <= max(rounding, min(drift, _AMBIGUOUS * self.step))

    def _against(self, end: float) -> tuple[Fraction, float, float]:
        own = _FLOAT32_UNIT * abs(end) if _is_rounded_to_float32([end]) else 0.0
        return abs(self.time - Fraction(end)), self.rounding + own, self.drift + own


class Timeline:
    """The flows and the fixed steps of a graph, in global time."""

    def __init__(self, graph: Graph, clause: str = "Always") -> None:
        """`clause` is the property's name, for error messages."""
        solves = [solve for solve in graph.solves if len(solve.times) > 1]
        if not solves:
            raise SpecificationError(
                f"{clause} is about the state of an ODE, but the model solves none. "
                f"State the property of the output, without {clause}."
            )
        if len(sizes := sorted({solve.size for solve in solves})) > 1:
            raise SpecificationError(
                f"{clause} needs one state, but the model's ODEs have states of the sizes {sizes}. "
                "Verify a part of the model whose states all have one size."
            )
        self.size, self.sign = sizes[0], -1 if all(solve.backwards for solve in solves) else 1
        self.flows: dict[int, Segment] = {}  # By node.
        self.steps: list[tuple[Fraction, int]] = []  # The fixed steps' times and nodes.
        self.start = self.end = Fraction(solves[0].times[0])
        shifts = []
        for solve in solves:
            shifts.append(shift := self.end - Fraction(solve.times[0]))
            self.end = Fraction(solve.times[-1]) + shift
            if solve.semantics == "solver":
                # A grid's last step but one may pass its end by a rounding.
                times = (min(Fraction(time) + shift, self.end) for time in solve.times)
                self.steps += zip(times, solve.states, strict=True)
                continue
            lags = pairwise(solve.lags or [NO_LAG] * len(solve.times))
            for node, span, lag in zip(solve.states[1:], pairwise(solve.times), lags, strict=True):
                self.flows[node] = Segment(*span, shift, *lag)
        self._solves, self._shifts = solves, shifts
        self._changes_direction = len({solve.backwards for solve in solves}) > 1

    @cached_property
    def fringe(self) -> float:
        """How far a segment from `cut` can reach beyond the ends of a window that it meets."""
        # A cut leaves room for the clock's error, and the true time there is off by that again.
        error = max((flow.clock_error for flow in self.flows.values()), default=0)
        return 2 * (resolution(float(self.end - self.start)) + float(error))

    def window(self, ends: tuple[float, float] | None) -> Window:
        """The user's window in global time. An infinite end stands for the horizon's."""
        if ends is not None and self._changes_direction:
            raise SpecificationError(
                "The model solves both forwards and backwards in time, so a window names no one "
                "stretch of it. Leave the window out, or verify the solves apart."
            )
        low, high = sorted(self.sign * end for end in ends or (-math.inf, math.inf))
        first = self.start if math.isinf(low) else self._place(low, -1)
        last = self.end if math.isinf(high) else self._place(high, 1)
        if first is None or last is None:
            horizon = sorted(self.user_time(time) for time in (self.start, self.end))
            raise SpecificationError(
                f"The window {ends} reaches outside the model's horizon, which is "
                f"({horizon[0]:.15g}, {horizon[1]:.15g}). Keep it inside, or solve for longer."
            )
        return first, last

    def steps_within(self, window: Window) -> list[int]:
        """The indices in `steps` of those that lie in the window."""
        first, last = window
        return [place for place, (time, _) in enumerate(self.steps) if first <= time <= last]

    def cut(self, flow: Segment, windows: list[Window], instants: list[Fraction]) -> list[Segment]:
        """The flow in segments, each inside or outside each window, up to a rounding.

        Each of the `instants` gets a segment of its own, which is as short as a rounding.
        """
        # Local time restarts near 0, where floats are finest, however late the flow begins.
        length = Fraction(flow.end) - Fraction(flow.start)
        start, end = float(Fraction(float(length)) - length), float(length)
        shift = flow.shift + Fraction(flow.start) - Fraction(start)
        marks, error = set(), flow.clock_error
        for window in [*windows, *((time, time) for time in instants)]:
            for time, outwards in zip(window, (-1, 1), strict=True):
                # Cuts go just outside a window, so that the segments beside it do not meet it.
                room = Fraction(resolution(float(abs(time - shift) + error))) + error
                marks.add(float(time - shift + outwards * room))
        inside = sorted(mark for mark in marks if start < mark < end)
        within = min(flow.start_lag + flow.end_lag), max(flow.start_lag + flow.end_lag)
        lags = pairwise([flow.start_lag, *[within] * len(inside), flow.end_lag])
        spans = zip(pairwise([start, *inside, end]), lags, strict=True)
        return [Segment(*span, shift, *lag) for span, lag in spans]

    def user_time(self, time: Fraction) -> float:
        return float(self.sign * time)

    @cached_property
    def _grid(self) -> list[GridPoint]:
        return list(_grid_points(self._solves, self._shifts))

    def _place(self, end: float, outwards: int) -> Fraction | None:
        """A window's end, moved outwards to the grid points it names. None beyond the horizon."""
        time = Fraction(end)
        if not self.start <= time <= self.end:
            edge = self._grid[0 if time < self.start else -1]
            # An end that is typed with seven digits may pass the horizon by a little.
            is_near = outwards * (time - edge.time) > 0 and abs(time - edge.time) <= edge.step / 1e6
            if not (is_near or edge.may_be_named_by(end)):
                return None
        after = bisect_left(self._grid, time, key=lambda point: point.time)
        near = self._grid[max(after - _NEIGHBOURS, 0) : after + _NEIGHBOURS]
        named = [point.time for point in near if point.is_named_by(end)]
        for point in () if named else sorted(near, key=lambda point: abs(point.time - time)):
            if outwards * (point.time - time) > 0 and point.may_be_named_by(end):
                raise SpecificationError(
                    f"The window's end {self.user_time(time)!r} may or may not mean the model's "
                    f"time {self.user_time(point.time)!r}, whose rounding is large against the "
                    "step. Write that time to include it, or give the model float64 times that "
                    "start near 0."
                )
        time = max([time, *named], key=lambda time: outwards * time)
        return min(max(time, self.start), self.end)


def _grid_points(solves: Sequence[Solve], shifts: Sequence[Fraction]) -> Iterator[GridPoint]:
    """In order of time. A solve's shift is global time minus its local time."""
    last, rounding, carried, drift = solves[0].times[0], 0.0, 0.0, 0.0
    for solve, shift in zip(solves, shifts, strict=True):
        unit = _FLOAT32_UNIT if _is_rounded_to_float32(solve.output_times or solve.times) else UNIT
        first, final = solve.times[0], solve.times[-1]
        # A solve that starts at the time where the last one ended adds no rounding of its own.
        if first != last:
            carried += rounding + 2 * unit * abs(first)
        times = solve.times if solve.semantics == "solver" else (first, final)
        steps = [0.0, *(end - start for start, end in pairwise(times)), 0.0]
        for time, beside in zip(times, pairwise(steps), strict=True):
            global_time = Fraction(min(time, final)) + shift
            rounding = 2 * unit * max(abs(first), abs(time)) + 2 * UNIT * abs(float(global_time))
            drift += unit * abs(time) + UNIT * abs(float(global_time))
            yield GridPoint(
                global_time, max(beside), carried + rounding, carried + rounding + drift
            )
        last = final


def _is_rounded_to_float32(times: Sequence[float]) -> bool:
    """Judged by the values, since a float64 tensor may hold times that float32 has rounded."""
    with np.errstate(over="ignore"):
        singles = np.array(times, np.float32)
    if singles.tolist() != list(times):
        return False
    steps = {end - start for start, end in pairwise(times)}
    if len(times) > 2 and len(steps) == 1 and math.frexp(steps.pop())[0] == 0.5:
        singles = singles[:1]  # Equal steps of a power of two have added no error.
    # A whole number, or a decimal that prints as it is stored, shows no sign of rounding.
    return any(not time.is_integer() and float(str(time)) != float(time) for time in singles)
