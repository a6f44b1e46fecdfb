"""The relaxed flow: a zonotope through a nonlinear ODE, window by window.

Each cell has a clock, steps and symbols of its own. So a hard cell does not slow the others, and
but for rounding a cell's bound is the same in any batch. Nothing here bears on soundness but the
bookkeeping of time: `window` proves each window.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY, Box
from torchnodev.arithmetic.zonotope import Zonotope, join
from torchnodev.bounds.flows.clocks import MAX_WINDOWS, TICKS, Clocks
from torchnodev.bounds.flows.field import Field, Inclusion
from torchnodev.bounds.flows.guess import tangent
from torchnodev.bounds.flows.pacing import first_step, full_steps, has_run_away, review, stretch
from torchnodev.bounds.flows.sweep import Sweep
from torchnodev.bounds.flows.symbols import most_symbols, reduce, usual_symbols
from torchnodev.bounds.flows.window import close_window
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.monitor import Monitor
from torchnodev.deadline import Deadline

_SHARPEST = TICKS // 256  # No watch or runaway makes a full window shorter than this.
_MAX_EXCESS = 1.5
_MAX_EXCESS_ON_TRIAL = _MAX_EXCESS / 16  # Its saving must cost next to nothing.


class Flowed(NamedTuple):
    """The end set, NaN where none was found, and each input's share in the relaxation errors."""

    end: Zonotope
    blame: Tensor


class _Running(NamedTuple):
    """Some cells that are under way."""

    cells: Tensor
    state: Zonotope
    clocks: Clocks
    symbols: Tensor

    def take(self, chosen: Tensor) -> "_Running":
        cells, state, clocks, symbols = self
        return _Running(cells[chosen], state.take(chosen), clocks.take(chosen), symbols[chosen])


class RelaxedFlow:
    """Flows of one field. The first `inputs` symbols of a start set are the model's inputs."""

    def __init__(self, field: Field, inputs: int) -> None:
        self.field, self.inputs, self.steps = field, inputs, full_steps(field)
        rows = field.readings + field.states
        columns = inputs + usual_symbols(field.states) + self.steps * field.states + field.outputs
        # A sweep of many cells keeps only a part of each step, so it can take more at once.
        self.chunk = max(CHUNK_ENTRIES // (max(self.steps // 4, 1) * rows * columns), 1)
        self.batch = 4 * max(CHUNK_ENTRIES // (self.steps * rows * columns), 1)
        self.most_symbols = most_symbols(field.states, self.chunk * self.steps * rows)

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
        self.flow, self.field, self.full = flow, flow.field, flow.steps
        self.start, self.duration, self.deadline, self.monitor = start, duration, deadline, monitor
        self.blame = start.centre.new_zeros(len(start.centre), flow.inputs)

    def run(self, cells: Tensor) -> Zonotope:
        """The end set of some cells."""
        state = self.start.take(cells)
        guess = tangent(self.field, state.centre)
        clocks = Clocks.starting(first_step(guess) / self.duration, self.full)
        symbols = torch.full_like(cells, usual_symbols(self.field.states))
        running, ended = _Running(cells, state, clocks, symbols), []
        for _ in range(MAX_WINDOWS):
            running = self._advance(running, guess)
            done = running.clocks.have_stopped(self.full)
            if done.all():
                break
            if done.any():
                ended.append(running.take(done))
                running = running.take(~done)
            guess = tangent(self.field, running.state.centre)
        everyone = _join([*ended, running])
        if len(cells) > 1:
            everyone = everyone.take(everyone.cells.argsort())
        end, lost = everyone.state, everyone.clocks.now != TICKS
        if self.monitor is not None:
            self.monitor.lose(cells[lost])
        return Zonotope(end.centre, end.generators, end.slack.masked_fill(lost[:, None], math.nan))

    def _advance(self, running: _Running, guess: Inclusion) -> _Running:
        """Try one window for every cell, those with the same number of steps together."""
        steps, parts = running.clocks.steps(self.full), []
        if len(counts := sorted(set(steps.tolist()))) == 1:
            return _join(self._try_window(running, guess, counts[0]))
        for count in counts:
            rows = steps == count
            own = Inclusion(*(part[rows] for part in guess))
            parts += self._try_window(running.take(rows), own, count)
        return _join(parts)

    def _try_window(self, running: _Running, guess: Inclusion, steps: int) -> list[_Running]:
        """Cells whose window does not close stay put, and get a shorter one."""
        state, clocks = running.state, running.clocks
        length = clocks.length(steps, self.full)
        step = length.to(state.centre.dtype) * (self.duration / TICKS / steps)
        step = step.masked_fill(step < TINY, math.nan)  # It may have lost digits to underflow.
        generators = torch.cat([state.generators, torch.diag_embed(state.slack)], 1)
        start = Zonotope(state.centre, generators, torch.zeros_like(state.slack))
        parts, failed, inputs = [], torch.ones_like(clocks.on_trial), self.flow.inputs
        closed = close_window(self.field, start, inputs, guess, step, steps, self.deadline)
        for rows, swept in closed:
            failed[rows] = False
            own = running if len(rows) == len(step) else running.take(rows)
            parts += self._judge(own, length[rows], swept)
        if failed.any():
            hopeless = ~(guess.system.sum((1, 2)) + (state.size + state.slack).sum(1)).isfinite()
            clocks = clocks.held_back(clocks.pace, failed, length.masked_fill(hopeless, 0))
            parts.append(running._replace(clocks=clocks).take(failed))
        return parts

    def _judge(self, running: _Running, length: Tensor, swept: Sweep) -> list[_Running]:
        """Move on past a proved window, unless a shorter one would be much tighter."""
        field, clocks, steps = self.field, running.clocks, len(swept.rate)
        protected, most = self.start.symbols, self.flow.most_symbols
        end, symbols = reduce(swept.end_set(), protected, running.symbols, most)
        with torch.no_grad():
            # Windows of fewer steps are together allowed the noise of a full one.
            share = length / TICKS * torch.where(clocks.on_trial, 1, steps / self.full)
            excess, blame = review(field, swept, end, share)
            can_shrink = length * self.full > _SHARPEST * steps
            if self.monitor is not None:
                rows = slice(field.inputs, field.readings)
                lowest = swept.ranges.box().lower[..., rows], swept.lowest_at_ends[..., rows]
                blurred = self.monitor.is_blurred(running.cells, *lowest)
                excess = excess.masked_fill(blurred & can_shrink, 4 * _MAX_EXCESS)
            ran_away = has_run_away(field, swept) & can_shrink
            pace = clocks.pace.where(clocks.on_trial, length / steps * stretch(swept, excess))
        allowed = torch.where(clocks.on_trial, _MAX_EXCESS_ON_TRIAL, _MAX_EXCESS)
        accepted = (excess <= allowed) & ~ran_away
        self.blame.index_add_(0, running.cells, blame * accepted[:, None])
        moved = _Running(running.cells, end, clocks.passed(length, pace), symbols)
        if accepted.all():
            self._report(running, length, swept)
            return [moved]
        again = running._replace(clocks=clocks.held_back(pace, ran_away, length))
        if not accepted.any():  # Even an empty part would pad the others to its symbols.
            return [again]
        self._report(running.take(accepted), length[accepted], swept.take(accepted))
        return [moved.take(accepted), again.take(~accepted)]

    def _report(self, running: _Running, length: Tensor, swept: Sweep) -> None:
        if self.monitor is None:
            return
        steps = len(swept.rate)
        marks = torch.arange(steps + 1, dtype=torch.float64, device=length.device)
        times = (running.clocks.now + marks[:, None] / steps * length) / TICKS
        rows, (lower, upper) = slice(self.field.inputs, self.field.readings), swept.ranges.box()
        states = Box(lower[..., rows.stop :], upper[..., rows.stop :])
        slopes = swept.slopes[:, :, rows].detach()
        self.monitor.record(
            running.cells, times, states, Box(lower[..., rows], upper[..., rows]), slopes
        )


def _join(parts: list[_Running]) -> _Running:
    if len(parts) == 1:
        return parts[0]
    cells, states, clocks, symbols = zip(*parts, strict=True)
    joined = Clocks(*map(torch.cat, zip(*clocks, strict=True)))
    return _Running(torch.cat(cells), join(states, 0), joined, torch.cat(symbols))
