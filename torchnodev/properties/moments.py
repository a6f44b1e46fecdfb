"""Which fixed steps and jumps a window's end names, though their times were rounded or summed.

An end names such a moment if rounding explains the gap between them, and the gap is small against
the step. Where rounding explains a larger gap, either reading might be wrong, so it is refused.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchnodev.arithmetic.rounding import UNIT
from torchnodev.graph.nodes import Solve

_FLOAT32_UNIT = 2.0**-24
# Shares of a step. Errors that add up seldom come near their bound, so they are trusted less.
_ROUNDED, _SUMMED, _DOUBTFUL = 1 / 32, 1 / 1024, 1 / 4


class Moment(NamedTuple):
    """A time on the clock at which a fixed step is taken, or a flow starts or ends."""

    time: Fraction
    step: float  # The longer of the steps before and after it.
    rounding: float  # How far it can be from the time that was meant, if computed at once.
    drift: float  # The same, if it was summed step by step.

    def is_named_by(self, end: float) -> bool:
        gap, rounding, drift = self._against(end)
        return gap <= max(min(rounding, _ROUNDED * self.step), min(drift, _SUMMED * self.step))

    def may_be_named_by(self, end: float) -> bool:
        gap, rounding, drift = self._against(end)
        return gap <= max(rounding, min(drift, _DOUBTFUL * self.step))

    def _against(self, end: float) -> tuple[Fraction, float, float]:
        own = _FLOAT32_UNIT * abs(end) if _is_rounded_to_float32([end]) else 0.0
        return abs(self.time - Fraction(end)), self.rounding + own, self.drift + own


def moments(solves: Sequence[Solve], shifts: Sequence[Fraction]) -> Iterator[Moment]:
    """In order of time. A solve's shift is the clock less its own time."""
    last, rounding, carried, drift = solves[0].times[0], 0.0, 0.0, 0.0
    for solve, shift in zip(solves, shifts, strict=True):
        unit = _FLOAT32_UNIT if _is_rounded_to_float32(solve.times) else UNIT
        first, final = solve.times[0], solve.times[-1]
        # A solve that goes on from the last one's own time adds no error to the clock.
        if first != last:
            carried += rounding + 2 * unit * abs(first)
        times = solve.times if solve.semantics == "solver" else (first, final)
        steps = [0.0, *(end - start for start, end in pairwise(times)), 0.0]
        for time, beside in zip(times, pairwise(steps), strict=True):
            clock = Fraction(min(time, final)) + shift
            rounding = 2 * unit * max(abs(first), abs(time)) + 2 * UNIT * abs(float(clock))
            drift += unit * abs(time) + UNIT * abs(float(clock))
            yield Moment(clock, max(beside), carried + rounding, carried + rounding + drift)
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
