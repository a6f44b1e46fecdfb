"""The relaxed flow: a zonotope through a nonlinear ODE, window by window.

Each cell has a clock and a window length of its own, so a hard cell does not slow the others.
Nothing here bears on soundness but the bookkeeping of time: `window` proves each window.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY, Box
from torchnodev.arithmetic.zonotope import Zonotope, join
from torchnodev.bounds.flows.field import Field, Inclusion
from torchnodev.bounds.flows.pacing import first_step, review, stretch
from torchnodev.bounds.flows.sweep import Sweep
from torchnodev.bounds.flows.window import close_window, tangent
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.monitor import Monitor
from torchnodev.deadline import Deadline

# Clocks count whole ticks, and the steps are a power of two, so windows tile the span exactly.
_TICKS = 2**44
_MAX_WINDOWS = 4096
_SHARPEST = _TICKS // 256  # No window is made shorter than this for the sake of a watch.
_MAX_EXCESS = 1.5
_FEW_STEPS = 8


class Flowed(NamedTuple):
    """The end set, NaN where none was found, and each input's share in the relaxation errors."""

    end: Zonotope
    blame: Tensor


class _Runner(NamedTuple):
    """The cells that are still under way."""

    cells: Tensor
    state: Zonotope
    clock: Tensor
    length: Tensor
    ceiling: Tensor  # Keeps windows below a length at which one failed to close.

    def take(self, chosen: Tensor) -> "_Runner":
        cells, state, *clocks = self
        return _Runner(cells[chosen], state.take(chosen), *(part[chosen] for part in clocks))


def symbol_budget(states: int) -> int:
    """How many symbols of earlier noise are worth carrying through a window."""
    return min(64 + 8 * states, 1536)


class RelaxedFlow:
    """Flows of one field. The first `inputs` symbols of a start set are the model's inputs."""

    def __init__(self, field: Field, inputs: int) -> None:
        self.field, self.inputs = field, inputs
        # A pass costs steps² times this, plus Python's overhead, which fewer windows would save.
        cost = (field.readings + field.states) * field.states
        self.steps = 2 ** min(max(int(math.log2(2**19 / cost) / 2), 0), 5)
        columns = inputs + symbol_budget(field.states) + self.steps * field.states + field.outputs
        step = (field.readings + field.states) * columns
        # A sweep of many cells keeps only a part of each step, so it can take more at once.
        self.chunk = max(CHUNK_ENTRIES // (max(self.steps // 4, 1) * step), 1)
        self.batch = 4 * max(CHUNK_ENTRIES // (self.steps * step), 1)

    def __call__(
        self, start: Zonotope, duration: float, deadline: Deadline, monitor: Monitor | None = None
    ) -> Flowed:
        march = _March(self, start, duration, deadline, monitor)
        cells = torch.arange(len(start.centre), device=start.centre.device)
        return Flowed(join([march.run(part) for part in cells.split(self.chunk)], 0), march.blame)


class _March:
    """One flow of one batch of cells."""

    def __init__(
        self,
        flow: RelaxedFlow,
        start: Zonotope,
        duration: float,
        deadline: Deadline,
        monitor: Monitor | None,
    ) -> None:
        self.field, self.most_steps, self.inputs = flow.field, flow.steps, flow.inputs
        self.steps = flow.steps
        self.start, self.duration, self.deadline, self.monitor = start, duration, deadline, monitor
        self.blame = start.centre.new_zeros(len(start.centre), flow.inputs)

    def run(self, cells: Tensor) -> Zonotope:
        """The end set of some cells."""
        zeros = torch.zeros_like(cells)
        running = _Runner(cells, self.start.take(cells), zeros, zeros, zeros + _TICKS)
        ended: list[_Runner] = []
        for _ in range(_MAX_WINDOWS):
            running = self._advance(running)
            # Windows that shrink against the time gone by mean a blow-up, or a hopeless cell.
            stalled = running.length * _MAX_WINDOWS <= running.clock + _MAX_WINDOWS
            done = (running.clock == _TICKS) | stalled
            if done.all():
                break
            if done.any():
                ended.append(running.take(done))
                running = running.take(~done)
        everyone = _join([*ended, running])
        if len(cells) > 1:
            everyone = everyone.take(everyone.cells.argsort())
        end, lost = everyone.state, everyone.clock != _TICKS
        if self.monitor is not None:
            self.monitor.lose(cells[lost])
        return Zonotope(end.centre, end.generators, end.slack.masked_fill(lost[:, None], math.nan))

    def _advance(self, running: _Runner) -> _Runner:
        """Try one window for every cell. Those that fail stay put, and get a shorter one."""
        state, guess = running.state, tangent(self.field, running.state.centre)
        self.steps = self._count_steps(running, guess)
        running = running._replace(length=self._fit(running, guess))
        step = running.length.to(state.centre.dtype) * (self.duration / _TICKS / self.steps)
        step = step.masked_fill(step < TINY, math.nan)  # It may have lost digits to underflow.
        generators = torch.cat([state.generators, torch.diag_embed(state.slack)], 1)
        start = Zonotope(state.centre, generators, torch.zeros_like(state.slack))
        parts, failed = [], torch.ones_like(running.cells, dtype=torch.bool)
        for rows, swept in close_window(self.field, start, guess, step, self.steps, self.deadline):
            failed[rows] = False
            parts += self._judge(running if len(rows) == len(step) else running.take(rows), swept)
        if failed.any():
            hopeless = ~(guess.system.sum((1, 2)) + (state.size + state.slack).sum(1)).isfinite()
            shorter = (running.length // 2).masked_fill(hopeless, 0)
            parts.append(running._replace(length=shorter, ceiling=shorter * 4 // 3).take(failed))
        return _join(parts)

    @torch.no_grad()
    def _count_steps(self, running: _Runner, guess: Inclusion) -> int:
        """A span that is short for its field, as a control period is, first tries a few steps."""
        is_first = not running.length.any()
        if is_first and (first_step(guess) * _FEW_STEPS >= 2 * self.duration).all():
            return min(_FEW_STEPS, self.most_steps)
        return self.most_steps

    @torch.no_grad()
    def _fit(self, running: _Runner, guess: Inclusion) -> Tensor:
        """Each cell's next window in ticks, such that equal ones fill the time that is left."""
        left, length = _TICKS - running.clock, running.length.double()
        if not running.length.all():
            length = first_step(guess) * (self.steps * _TICKS / self.duration)
            length = length.nan_to_num(1.0).clamp(1, _TICKS)
        windows = (left / length - 0.1).ceil().clamp(min=1).long()
        return (left + windows - 1) // windows

    def _judge(self, running: _Runner, swept: Sweep) -> list[_Runner]:
        """Move on past a proved window, unless a shorter one would be much tighter."""
        field, length = self.field, running.length
        end = swept.end_set().reduced(self.start.symbols, symbol_budget(field.states))
        with torch.no_grad():
            excess, blame = review(field, swept, end, length / _TICKS, self.inputs)
            if self.monitor is not None:
                rows = slice(field.inputs, field.readings)
                lowest = swept.ranges.box().lower[..., rows], swept.lowest_at_ends[..., rows]
                blurred = self.monitor.is_blurred(running.cells, *lowest) & (length > _SHARPEST)
                excess = excess.masked_fill(blurred, 4 * _MAX_EXCESS)
            ceiling = (running.ceiling * 17 // 16).clamp(max=_TICKS)
            following = (length * stretch(swept, excess)).long().minimum(ceiling)
        accepted = excess <= _MAX_EXCESS
        if self.steps < self.most_steps:  # The saving must cost next to nothing.
            accepted, following = excess <= _MAX_EXCESS / 16, length
        self.blame.index_add_(0, running.cells, blame * accepted[:, None])
        moved = _Runner(running.cells, end, running.clock + length, following, ceiling)
        if accepted.all():
            self._report(running, swept)
            return [moved]
        self._report(running.take(accepted), swept.take(accepted))
        return [moved.take(accepted), running._replace(length=following).take(~accepted)]

    def _report(self, running: _Runner, swept: Sweep) -> None:
        if self.monitor is None or not len(running.cells):
            return
        marks = torch.arange(self.steps + 1, dtype=torch.float64, device=running.clock.device)
        times = (running.clock + marks[:, None] / self.steps * running.length) / _TICKS
        rows, (lower, upper) = slice(self.field.inputs, self.field.readings), swept.ranges.box()
        states = Box(lower[..., rows.stop :], upper[..., rows.stop :])
        slopes = swept.coefficients[:, :, rows, 1 : 1 + self.inputs].detach()
        self.monitor.record(
            running.cells, times, states, Box(lower[..., rows], upper[..., rows]), slopes
        )


def _join(parts: list[_Runner]) -> _Runner:
    if len(parts) == 1:
        return parts[0]
    cells, states, *clocks = zip(*parts, strict=True)
    return _Runner(torch.cat(cells), join(states, 0), *map(torch.cat, clocks))
