"""Where a function of t that is not affine may cross a level, by interval arithmetic."""

import math
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Ball, Box, exact, next_down, next_up
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Product
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.time_limit import check_time

_PARTS = 32  # A stretch of time on which the side is unknown is cut into so many.
_MOST_STRETCHES = 32  # So many are cut at once, and later ones wait.
_MOST_ROUNDS = 2000
# A crossing is placed to this share of the largest time. Rounding blurs about a hundredth of it.
_RESOLUTION = 2.0**-43
_UNCLEAR = (
    "a switch reads a function of t that comes close to its level without plainly crossing it",
    "Write the switch with the times at which it happens, as in t < 0.5 or t % 1 < 0.5.",
)


class Curve(NamedTuple):
    """One entry of the output of a graph whose input is the time."""

    graph: Graph
    entry: int
    device: torch.device

    def estimate(self, time: float) -> float:
        value = float(output_value(self.graph, self._times(time)[None]).detach()[0, self.entry])
        if not math.isfinite(value):
            raise Refusal(f"a switch reads a function of t whose value is {value}", _UNCLEAR[1])
        return value

    def side(self, level: Fraction, time: float, expected: int | None) -> int:
        """The sign of curve − level at the time. It is refused unless it is sure, and expected."""
        side = int(self._sides(level, Box(self._times(time), self._times(time))))
        if not side or expected == -side:
            raise Refusal(*_UNCLEAR)
        return side

    def direction(self, first: float, last: float) -> int:
        """1 if it rises strictly between the times and −1 if it falls, so that it crosses once."""
        slope = self._enclose(Box(self._times(first), self._times(last)), with_slope=True)
        if not (slope.lower > 0 or slope.upper < 0):
            raise Refusal(*_UNCLEAR)
        return 1 if slope.lower > 0 else -1

    def first_possible_crossing(
        self, level: Fraction, start: float, end: float
    ) -> tuple[float, float] | None:
        """A short stretch such that the curve avoids the level from `start` to it, or None."""
        resolution = _RESOLUTION * max(abs(start), abs(end))
        pending = [Box(self._times(start), self._times(end))]
        for _ in range(_MOST_ROUNDS):
            check_time()
            if not pending:
                return None
            undecided = _cut(pending.pop())
            undecided = undecided.take(self._sides(level, undecided) == 0)
            if not len(undecided.lower):
                continue
            if undecided.upper[0] - undecided.lower[0] <= resolution / _PARTS:
                first = float(undecided.lower[0])
                room = self._room(level, first, resolution)
                return max(first - room, start), first + room
            pending += undecided.chunks(_MOST_STRETCHES)[::-1]
        raise Refusal(*_UNCLEAR)

    def _room(self, level: Fraction, time: float, resolution: float) -> float:
        """A guess at how far from this time the curve has changed sides. Callers prove it."""
        rooms = resolution * 2.0 ** torch.arange(-2, 14, dtype=torch.float64, device=self.device)
        before, after = (self._sides(level, Box(t, t)) for t in (time - rooms, time + rooms))
        return 2 * float(rooms[((after != 0) & (after != before)).int().argmax()])

    def _times(self, time: float) -> Tensor:
        return torch.tensor([time], dtype=torch.float64, device=self.device)

    def _sides(self, level: Fraction, times: Box) -> Tensor:
        """For each stretch of time, 1 above the level, −1 below it, and 0 if unknown or NaN."""
        values, near = self._enclose(times, with_slope=False), self._times(float(level))
        return (values.lower > next_up(near)).int() - (values.upper < next_down(near)).int()

    @torch.no_grad()
    def _enclose(self, times: Box, with_slope: bool) -> Box:
        """The values on each stretch of time, or else the slopes."""
        values = [Box(times.lower[:, None], times.upper[:, None]).ball()]
        slopes = [exact(torch.ones_like(values[0].centre))]
        for node in self.graph.nodes[1:]:
            slope = zeros = exact(times.lower.new_zeros(len(times.lower), node.size))
            match node:
                case Affine():
                    bias = zeros.centre if node.bias is None else zeros.centre + node.bias
                    error = zeros.radius if node.bias_error is None else node.bias_error
                    value = Ball(bias, zeros.radius + error)
                    for source, linear in node.terms:
                        value = value.plus(linear.enclose(values[source]))
                        if with_slope:
                            slope = slope.plus(linear.enclose(slopes[source]))
                case Elementwise():
                    argument = values[node.source].box()
                    value = node.function.range(argument).ball()
                    if with_slope:
                        outer = node.function.derivative_range(argument).ball()
                        slope = outer.times(slopes[node.source])
                case Product():
                    left, right = values[node.left], values[node.right]
                    value = left.times(right)
                    if with_slope:
                        slope = left.times(slopes[node.right]).plus(right.times(slopes[node.left]))
                case _:
                    raise Refusal(*_UNCLEAR)
            values.append(value)
            slopes.append(slope)
        box = (slopes if with_slope else values)[self.graph.output].box()
        return Box(box.lower[:, self.entry], box.upper[:, self.entry])


def _cut(stretches: Box) -> Box:
    """Parts that cover the stretches, in order."""
    lower, upper = stretches.lower[:, None], stretches.upper[:, None]
    shares = torch.linspace(0, 1, _PARTS + 1).to(lower)[1:-1]
    inner = (lower + shares * (upper - lower)).clamp(lower, upper)
    edges = torch.cat([lower, inner, upper], 1)
    return Box(edges[:, :-1].flatten(), edges[:, 1:].flatten())
