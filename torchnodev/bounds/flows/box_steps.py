"""Box steps: if a box B holds X + [0, h] f(B) inside it, then x(h) lies in X + h f(B).

No path can be the first to leave B, so its derivative stays in f(B). This is cheap in any
dimension, but widths never shrink. Each cell has its own time and step.
"""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY, Box, gamma, round_up
from torchnodev.bounds.monitor import Monitor
from torchnodev.bounds.propagation import propagate
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Elementwise, Graph

# Time is counted in whole ticks, so that the steps tile the span exactly.
_TICKS = 2**30
_STEPS = 64
_MAX_ATTEMPTS = 4096
_ROOM = 0.25  # How far the derivative is expected to stray in a step, as a share of its mean size.
_TRACED_ENTRIES = 2**13  # Of one cell's steps, states and slices, that a `_Trace` gathers.


def box_steps(
    field: Graph, start: Box, duration: float, deadline: Deadline, monitor: Monitor | None = None
) -> Box:
    """The (cells, states) box at the end of the span, NaN where none was found."""
    state, slope = start, propagate(field, start)
    left = torch.full_like(start.lower[:, :1], _TICKS, dtype=torch.long)
    length = torch.full_like(left, _TICKS // _STEPS)
    failed = torch.zeros_like(left, dtype=torch.bool)
    # X + s f(B) lies on the line from X to X + h f(B), as a `_Trace` takes it to.
    trace = None if monitor is None else _Trace(monitor, start)
    # From the 0 of a root, the derivative outgrows any short step, so each failure updates it.
    has_root = any(isinstance(n, Elementwise) and n.function.is_root for n in field.nodes)
    for _ in range(_MAX_ATTEMPTS):
        deadline.check()
        # Steps that have become this short, with so much still to go, mean a blow-up.
        can_finish = length * (4 * _MAX_ATTEMPTS) > left.minimum(_TICKS - left)
        going = (left > 0) & can_finish & (state.is_finite() & slope.is_finite())[:, None]
        if not going.any():
            break
        ticks = length.minimum(left)
        step = ticks.to(start.lower.dtype) * (duration / _TICKS)
        trial = _trial(state, slope, step)
        found = propagate(field, trial)
        end = _advance(state, found, step)
        # The trial box is convex and holds the start inside it, so the end alone needs checking.
        inside = ((end.lower > trial.lower) & (end.upper < trial.upper)).all(1, keepdim=True)
        # A step that underflowed is not the span's share that it should be.
        moved = going & inside & (step >= TINY)
        state = _where(moved, end, state)
        slope = _where(moved | ((~failed | has_root) & found.is_finite()[:, None]), found, slope)
        left = torch.where(moved, left - ticks, left)
        if trace is not None:
            trace.add(1 - left[:, 0].double() / _TICKS, state)
        longer = torch.where(failed, length, (length + length // 4 + 1).clamp(max=_TICKS // _STEPS))
        length = torch.where(moved, longer, torch.where(failed, length // 2, length))
        failed = ~moved
    if trace is not None:
        trace.finish(lost=left[:, 0].nonzero()[:, 0])
    return Box(*(end.masked_fill(left > 0, math.nan) for end in state))


def _trial(state: Box, slope: Box, step: Tensor) -> Box:
    size = slope.magnitude()
    room = step * (_ROOM / 2) * (size + size.mean(1, keepdim=True))
    room = room + 1e-12 * state.magnitude() + 1e-100
    return Box(
        torch.addcmul(state.lower - room, step, slope.lower.clamp(max=0)),
        torch.addcmul(state.upper + room, step, slope.upper.clamp(min=0)),
    )


def _advance(state: Box, slope: Box, step: Tensor) -> Box:
    # The step has three roundings, its product one, and the sums below two.
    size = torch.addcmul(state.magnitude(), step, slope.magnitude())
    error = round_up(size * gamma(8), 2)
    return Box(
        torch.addcmul(state.lower, step, slope.lower) - error,
        torch.addcmul(state.upper, step, slope.upper) + error,
    )


def _where(mask: Tensor, chosen: Box, other: Box) -> Box:
    if mask.all():
        return chosen
    return Box(chosen.lower.where(mask, other.lower), chosen.upper.where(mask, other.upper))


class _Trace:
    """Hands a monitor many steps of all cells at once, since each call has a high overhead.

    Between two boxes the states lie on the line from one to the other. A cell may stand still.
    """

    def __init__(self, monitor: Monitor, start: Box) -> None:
        self._monitor, self._boxes = monitor, [start]
        self._times = [start.lower.new_zeros(len(start.lower), dtype=torch.float64)]
        self._steps = _TRACED_ENTRIES // (start.lower.shape[1] * monitor.watch.slices) + 1

    def add(self, times: Tensor, states: Box) -> None:
        self._times.append(times)
        self._boxes.append(states)
        if len(self._times) > self._steps:
            self._flush()

    def finish(self, lost: Tensor) -> None:
        if len(self._times) > 1:
            self._flush()
        self._monitor.lose(lost)

    def _flush(self) -> None:
        times = torch.stack(self._times)
        marks = Box(*map(torch.stack, zip(*self._boxes, strict=True)))
        cells = torch.arange(times.shape[1], device=times.device)
        self._monitor.record_boxes(cells, times, marks.take(slice(-1)), marks.take(slice(1, None)))
        del self._times[:-1], self._boxes[:-1]
