"""The relaxed flow: a zonotope through a nonlinear ODE, window by window.

Each cell has a clock and a pace of its own, so a hard cell does not slow the others.
Nothing here bears on soundness but the bookkeeping of time: `window` proves each window.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY, Box
from torchnodev.arithmetic.zonotope import Zonotope, join
from torchnodev.bounds.flows.field import Field, Inclusion
from torchnodev.bounds.flows.guess import tangent
from torchnodev.bounds.flows.pacing import (
    FEW_STEPS,
    count_steps,
    first_step,
    fitted,
    has_run_away,
    most_steps,
    review,
    stretch,
)
from torchnodev.bounds.flows.sweep import Sweep
from torchnodev.bounds.flows.symbols import SymbolBudget, usual_symbols
from torchnodev.bounds.flows.window import close_window
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.monitor import Monitor
from torchnodev.deadline import Deadline

# Clocks count whole ticks, and the steps are a power of two, so windows tile the span exactly.
_TICKS = 2**44
_UNLIMITED = 2**60
_MAX_WINDOWS = 4096
_SHARPEST = _TICKS // 256  # No watch or runaway makes a full window shorter than this.
_MAX_EXCESS = 1.5
_RETREAT, _RECOVERY = 0.55, 1.1  # Of the ceiling, after a window that failed and one that closed.


class Flowed(NamedTuple):
    """The end set, NaN where none was found, and each input's share in the relaxation errors."""

    end: Zonotope
    blame: Tensor


class _Runner(NamedTuple):
    """The cells that are still under way."""

    cells: Tensor
    state: Zonotope
    clock: Tensor
    pace: Tensor  # The ticks that a step should take, or 0 before the first window.
    ceiling: Tensor  # Keeps windows below a length at which one failed to close.

    def take(self, chosen: Tensor) -> "_Runner":
        cells, state, *clocks = self
        return _Runner(cells[chosen], state.take(chosen), *(part[chosen] for part in clocks))


class RelaxedFlow:
    """Flows of one field. The first `inputs` symbols of a start set are the model's inputs."""

    def __init__(self, field: Field, inputs: int) -> None:
        self.field, self.inputs = field, inputs
        self.steps = most_steps(field)
        columns = inputs + usual_symbols(field.states) + self.steps * field.states + field.outputs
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
        self.start, self.duration, self.deadline, self.monitor = start, duration, deadline, monitor
        self.blame = start.centre.new_zeros(len(start.centre), flow.inputs)

    def run(self, cells: Tensor) -> Zonotope:
        """The end set of some cells."""
        self.budget = SymbolBudget(self.field, len(cells), self.most_steps)
        zeros = torch.zeros_like(cells)
        running = _Runner(cells, self.start.take(cells), zeros, zeros.double(), zeros + _UNLIMITED)
        ended: list[_Runner] = []
        for _ in range(_MAX_WINDOWS):
            running = self._advance(running)
            # Windows that shrink against the time gone by mean a blow-up, or a hopeless cell.
            length = (running.pace * self.most_steps).minimum(running.ceiling)
            stalled = length * _MAX_WINDOWS <= running.clock + _MAX_WINDOWS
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
        is_trial = False
        if not running.pace.all():
            running, is_trial = self._begin(running, guess)
        steps = FEW_STEPS if is_trial else count_steps(self.field, running.ceiling / running.pace)
        wanted = (running.pace * (self.most_steps if is_trial else steps)).minimum(running.ceiling)
        length = fitted(wanted, _TICKS - running.clock)
        step = length.to(state.centre.dtype) * (self.duration / _TICKS / steps)
        step = step.masked_fill(step < TINY, math.nan)  # It may have lost digits to underflow.
        generators = torch.cat([state.generators, torch.diag_embed(state.slack)], 1)
        start = Zonotope(state.centre, generators, torch.zeros_like(state.slack))
        parts, failed = [], torch.ones_like(running.cells, dtype=torch.bool)
        closed = close_window(self.field, start, self.inputs, guess, step, steps, self.deadline)
        for rows, swept in closed:
            failed[rows] = False
            own = running if len(rows) == len(step) else running.take(rows)
            parts += self._judge(own, length[rows], swept, is_trial)
        if failed.any():
            hopeless = ~(guess.system.sum((1, 2)) + (state.size + state.slack).sum(1)).isfinite()
            ceiling = (length * _RETREAT).long().masked_fill(hopeless, 0)
            parts.append(running._replace(ceiling=ceiling).take(failed))
        return _join(parts)

    @torch.no_grad()
    def _begin(self, running: _Runner, guess: Inclusion) -> tuple[_Runner, bool]:
        """A span that is short for its field, as a control period is, first tries a few steps."""
        step = first_step(guess) / self.duration
        length = step * self.most_steps * _TICKS
        pace = fitted(length, _TICKS - running.clock).double() / self.most_steps
        is_short = bool((step * FEW_STEPS >= 2).all()) and self.most_steps > FEW_STEPS
        return running._replace(pace=pace), is_short

    def _judge(
        self, running: _Runner, length: Tensor, swept: Sweep, is_trial: bool
    ) -> list[_Runner]:
        """Move on past a proved window, unless a shorter one would be much tighter."""
        field, steps = self.field, len(swept.rate)
        end = self.budget.reduce(swept.end_set(), self.start.symbols)
        with torch.no_grad():
            # Windows of fewer steps are together allowed the noise of a full one.
            share = length / _TICKS * (1 if is_trial else steps / self.most_steps)
            excess, blame = review(field, swept, end, share)
            can_shrink = length * self.most_steps > _SHARPEST * steps
            if self.monitor is not None:
                rows = slice(field.inputs, field.readings)
                lowest = swept.ranges.box().lower[..., rows], swept.lowest_at_ends[..., rows]
                blurred = self.monitor.is_blurred(running.cells, *lowest)
                excess = excess.masked_fill(blurred & can_shrink, 4 * _MAX_EXCESS)
            ceiling = (running.ceiling * _RECOVERY).long().clamp(max=_UNLIMITED)
            ran_away = has_run_away(field, swept) & can_shrink
            pace = length / steps * stretch(swept, excess)
        accepted = excess <= _MAX_EXCESS
        if is_trial:  # The saving must cost next to nothing.
            accepted, pace = excess <= _MAX_EXCESS / 16, running.pace
        accepted &= ~ran_away
        self.blame.index_add_(0, running.cells, blame * accepted[:, None])
        moved = _Runner(running.cells, end, running.clock + length, pace, ceiling)
        if accepted.all():
            self._report(running, length, swept)
            return [moved]
        self._report(running.take(accepted), length[accepted], swept.take(accepted))
        ceiling = (length * _RETREAT).long().where(ran_away, running.ceiling)
        return [moved.take(accepted), running._replace(pace=pace, ceiling=ceiling).take(~accepted)]

    def _report(self, running: _Runner, length: Tensor, swept: Sweep) -> None:
        if self.monitor is None or not len(running.cells):
            return
        steps = len(swept.rate)
        marks = torch.arange(steps + 1, dtype=torch.float64, device=running.clock.device)
        times = (running.clock + marks[:, None] / steps * length) / _TICKS
        rows, (lower, upper) = slice(self.field.inputs, self.field.readings), swept.ranges.box()
        states = Box(lower[..., rows.stop :], upper[..., rows.stop :])
        slopes = swept.slopes[:, :, rows].detach()
        self.monitor.record(
            running.cells, times, states, Box(lower[..., rows], upper[..., rows]), slopes
        )


def _join(parts: list[_Runner]) -> _Runner:
    if len(parts) == 1:
        return parts[0]
    cells, states, *clocks = zip(*parts, strict=True)
    return _Runner(torch.cat(cells), join(states, 0), *map(torch.cat, clocks))
