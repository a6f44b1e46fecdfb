"""One clock for all of a graph's solves: each starts where the one before it ended."""

import math
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Graph

# Times stored in float32, or summed, may miss a round number by this share of the horizon.
_SLIP = Fraction(1, 10**6)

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
    def __init__(self, graph: Graph) -> None:
        solves = [solve for solve in graph.solves if len(solve.times) > 1]
        if not solves:
            raise SpecificationError(
                "Always is about the state of an ODE, but the model solves none. "
                "State the property of the output, without Always."
            )
        if len(sizes := sorted({solve.size for solve in solves})) > 1:
            raise SpecificationError(
                f"Always needs one state, but the model's ODEs have states of the sizes {sizes}. "
                "Verify a part of the model whose states all have one size."
            )
        self.size, self.sign = sizes[0], -1 if all(solve.backwards for solve in solves) else 1
        self.flows: dict[int, Stretch] = {}  # By node.
        self.steps: list[tuple[Fraction, int]] = []  # The fixed steps' times and nodes.
        self.start = self.end = Fraction(solves[0].times[0])
        for solve in solves:
            shift = self.end - Fraction(solve.times[0])
            self.end = Fraction(solve.times[-1]) + shift
            if solve.semantics == "solver":
                times = (Fraction(time) + shift for time in solve.times)
                self.steps += zip(times, solve.states, strict=True)
                continue
            for node, (start, end) in zip(solve.states[1:], pairwise(solve.times), strict=True):
                self.flows[node] = Stretch(start, end, shift)
        largest = max(abs(time) for solve in solves for time in (solve.times[0], solve.times[-1]))
        self._slip = _SLIP * (self.end - self.start) + Fraction(largest) / 2**23
        self._turns = len({solve.backwards for solve in solves}) > 1

    def window(self, ends: tuple[float, float] | None) -> Window:
        """The user's window on this clock. An infinite end stands for the horizon's."""
        if ends is not None and self._turns:
            raise SpecificationError(
                "The model solves both forwards and backwards in time, so a window names no one "
                "stretch of it. Leave the window out, or verify the solves apart."
            )
        low, high = sorted(self.sign * end for end in ends or (-math.inf, math.inf))
        first = self.start if math.isinf(low) else Fraction(low)
        last = self.end if math.isinf(high) else Fraction(high)
        if not all(
            self.start - self._slip <= end <= self.end + self._slip for end in (first, last)
        ):
            horizon = sorted(self.user_time(time) for time in (self.start, self.end))
            raise SpecificationError(
                f"The window {ends} reaches outside the model's horizon, which is "
                f"({horizon[0]:g}, {horizon[1]:g}). Keep it inside, or solve for longer."
            )
        return min(max(first, self.start), self.end), max(min(last, self.end), self.start)

    def steps_within(self, window: Window) -> list[int]:
        """Places in `steps`."""
        first, last = window[0] - self._slip, window[1] + self._slip
        return [place for place, (time, _) in enumerate(self.steps) if first <= time <= last]

    def cut(self, flow: Stretch, windows: list[Window]) -> list[Stretch]:
        """The flow in stretches, each inside or outside each window but for a rounding."""
        marks = {flow.start, flow.end}
        # Cuts go just outside a window, so that the stretches beside it do not meet it.
        room = (self.end - self.start) / 2**44 + max(abs(self.start), abs(self.end)) / 2**50
        for first, last in windows:
            marks.update(float(mark - flow.shift) for mark in (first - room, last + room))
        inside = sorted(mark for mark in marks if flow.start <= mark <= flow.end)
        return [Stretch(start, end, flow.shift) for start, end in pairwise(inside)]

    def user_time(self, time: Fraction) -> float:
        return float(self.sign * time)
