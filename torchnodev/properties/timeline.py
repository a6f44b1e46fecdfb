"""One clock for all of a graph's solves: each starts where the one before it ended."""

import math
from bisect import bisect_left
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Graph
from torchnodev.graph.simulation.instants import resolution
from torchnodev.properties.moments import Moment, moments

# Moments on either side of a window's end that it may name. Rounding leaves a few at one time.
_NEIGHBOURS = 8

# Exact times. They ascend, so they are the user's negated if all solves run backwards.
Window = tuple[Fraction, Fraction]


class Stretch(NamedTuple):
    """Part of a flow, from `start` to `end` in its own time, which is the clock's less `shift`."""

    start: float
    end: float
    shift: Fraction

    def meets(self, window: Window) -> bool:
        start, end = Fraction(self.start) + self.shift, Fraction(self.end) + self.shift
        return start <= window[1] and window[0] <= end


class Timeline:
    def __init__(self, graph: Graph, clause: str = "Always") -> None:
        """`clause` is the name that a refusal blames."""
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
        self.flows: dict[int, Stretch] = {}  # By node.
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
            for node, (start, end) in zip(solve.states[1:], pairwise(solve.times), strict=True):
                self.flows[node] = Stretch(start, end, shift)
        self._solves, self._shifts = solves, shifts
        self._turns = len({solve.backwards for solve in solves}) > 1

    @property
    def fringe(self) -> float:
        """The most time by which a stretch from `cut` passes the end of a window that it meets."""
        return 2 * resolution(float(self.end - self.start))

    def window(self, ends: tuple[float, float] | None) -> Window:
        """The user's window on this clock. An infinite end stands for the horizon's."""
        if ends is not None and self._turns:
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
        """Places in `steps`."""
        first, last = window
        return [place for place, (time, _) in enumerate(self.steps) if first <= time <= last]

    def cut(self, flow: Stretch, windows: list[Window], instants: list[Fraction]) -> list[Stretch]:
        """The flow in stretches, each inside or outside each window but for a rounding.

        Each of the `instants` gets a stretch of its own, which is as short as a rounding.
        """
        # Counted from about 0, the flow's times are as fine on a late clock as on an early one.
        length = Fraction(flow.end) - Fraction(flow.start)
        start, end = float(Fraction(float(length)) - length), float(length)
        shift = flow.shift + Fraction(flow.start) - Fraction(start)
        marks = set()
        for window in [*windows, *((time, time) for time in instants)]:
            for time, outwards in zip(window, (-1, 1), strict=True):
                # Cuts go just outside a window, so that the stretches beside it do not meet it.
                room = Fraction(resolution(float(time - shift)))
                marks.add(float(time - shift + outwards * room))
        inside = sorted(mark for mark in marks if start < mark < end)
        return [Stretch(*pair, shift) for pair in pairwise([start, *inside, end])]

    def user_time(self, time: Fraction) -> float:
        return float(self.sign * time)

    @cached_property
    def _moments(self) -> list[Moment]:
        return list(moments(self._solves, self._shifts))

    def _place(self, end: float, outwards: int) -> Fraction | None:
        """A window's end, moved outwards to the moments that it names. None beyond the horizon."""
        time = Fraction(end)
        if not self.start <= time <= self.end:
            edge = self._moments[0 if time < self.start else -1]
            # An end that is typed with seven digits may pass the horizon by a little.
            is_near = outwards * (time - edge.time) > 0 and abs(time - edge.time) <= edge.step / 1e6
            if not (is_near or edge.may_be_named_by(end)):
                return None
        after = bisect_left(self._moments, time, key=lambda moment: moment.time)
        near = self._moments[max(after - _NEIGHBOURS, 0) : after + _NEIGHBOURS]
        named = [moment.time for moment in near if moment.is_named_by(end)]
        for moment in () if named else sorted(near, key=lambda moment: abs(moment.time - time)):
            if outwards * (moment.time - time) > 0 and moment.may_be_named_by(end):
                raise SpecificationError(
                    f"The window's end {self.user_time(time)!r} may or may not mean the model's "
                    f"time {self.user_time(moment.time)!r}, whose rounding is large against the "
                    "step. Write that time to include it, or give the model float64 times that "
                    "start near 0."
                )
        time = max([time, *named], key=lambda time: outwards * time)
        return min(max(time, self.start), self.end)
