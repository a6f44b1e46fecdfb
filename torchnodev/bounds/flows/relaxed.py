"""The relaxed flow: a zonotope through a nonlinear ODE, window by window.

Each cell has a clock and a window length of its own, so a hard cell does not slow the others.
Nothing here bears on soundness but the bookkeeping of time: `window` proves each window.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY
from torchnodev.arithmetic.zonotope import Zonotope, join
from torchnodev.bounds.flows.field import Field, Inclusion
from torchnodev.bounds.flows.sweep import Sweep
from torchnodev.bounds.flows.window import close_window, tangent
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.deadline import Deadline

# Clocks count whole ticks, and the steps are a power of two, so windows tile the span exactly.
_TICKS = 2**44
_MAX_WINDOWS = 4096
_MAX_RATE = 1.0  # The rate of |A| times the step, beyond which remainders grow fast.
_TURN = 0.125  # How far the first window's steps may turn or stretch the state.
# The noise that is due to the steps' length may be this share of the set,
_TOLERANCE = 0.04
# plus this share of the noise that no shorter step would remove,
_INHERENT = 0.2
# plus this share of the way that the state travels.
_FLOOR = 1e-6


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
    return min(64 + 8 * states, 384)


class RelaxedFlow:
    """Flows of one field. The first `inputs` symbols of a start set are the model's inputs."""

    def __init__(self, field: Field, inputs: int) -> None:
        self.field, self.inputs = field, inputs
        # A pass costs steps² times this, plus Python's overhead, which fewer windows would save.
        cost = (field.inputs + field.states) * field.states
        self.steps = 2 ** min(max(int(math.log2(2**19 / cost) / 2), 0), 5)
        columns = inputs + symbol_budget(field.states) + self.steps * field.states + field.outputs
        self.chunk = max(CHUNK_ENTRIES // (self.steps * (field.inputs + field.states) * columns), 1)

    def __call__(self, start: Zonotope, duration: float, deadline: Deadline) -> Flowed:
        chunk = self.chunk
        parts = [
            self._march(start.take(slice(first, first + chunk)), duration, deadline)
            for first in range(0, len(start.centre), chunk)
        ]
        return Flowed(join([part.end for part in parts], 0), torch.cat([p.blame for p in parts]))

    def _march(self, start: Zonotope, duration: float, deadline: Deadline) -> Flowed:
        count, shared = len(start.centre), start.symbols
        cells = torch.arange(count, device=start.centre.device)
        blame = start.centre.new_zeros(count, self.inputs)
        zeros = torch.zeros_like(cells)
        running = _Runner(cells, start, zeros, zeros, zeros + _TICKS)
        ended: list[_Runner] = []
        for _ in range(_MAX_WINDOWS):
            parts = []
            for part, share in self._advance(running, duration, shared, deadline):
                parts.append(part)
                blame.index_add_(0, part.cells, share)
            running = _join(parts)
            arrived = running.clock == _TICKS
            # Windows that shrink against the time gone by mean a blow-up, or a hopeless cell.
            lost = ~arrived & (running.length * _MAX_WINDOWS <= running.clock + _MAX_WINDOWS)
            if (arrived | lost).all():
                break
            if (arrived | lost).any():
                ended.append(running.take(arrived | lost))
                running = running.take(~(arrived | lost))
        everyone = _join([*ended, running])
        if count > 1:
            everyone = everyone.take(everyone.cells.argsort())
        end = everyone.state
        slack = end.slack.masked_fill((everyone.clock != _TICKS)[:, None], math.nan)
        return Flowed(Zonotope(end.centre, end.generators, slack), blame)

    def _advance(
        self, running: _Runner, duration: float, shared: int, deadline: Deadline
    ) -> list[tuple[_Runner, Tensor]]:
        """Try one window for every cell. Those that fail stay put, and get a shorter one."""
        guess = tangent(self.field, running.state.centre)
        length = self._fit(running, guess, duration)
        step = length.to(guess.system.dtype) * (duration / _TICKS / self.steps)
        state = running.state
        fresh = torch.cat([state.generators, torch.diag_embed(state.slack)], 1)
        step = step.masked_fill(step < TINY, math.nan)  # It may have lost digits to underflow.
        start = Zonotope(state.centre, fresh, torch.zeros_like(state.slack))
        budget = symbol_budget(self.field.states)
        staying, next_length = torch.ones_like(length, dtype=torch.bool), length // 2
        hopeless = ~(guess.system.sum((1, 2)) + state.size.sum(1) + state.slack.sum(1)).isfinite()
        next_length = next_length.masked_fill(hopeless, 0)
        ceiling, moved = length * 2 // 3, []
        for cells, swept in close_window(self.field, start, guess, step, self.steps, deadline):
            end = swept.end_set().reduced(shared, budget)
            with torch.no_grad():
                excess, blame = self._review(swept, end, length[cells] / _TICKS)
                factor = (0.9 * excess**-0.4).clamp(0.2, 2).minimum(_MAX_RATE / swept.rate.amax(0))
                ceiling[cells] = (running.ceiling[cells] * 17 // 16).clamp(max=_TICKS)
                next_length[cells] = (
                    (length[cells] * factor.double()).long().minimum(ceiling[cells])
                )
            clock = running.clock[cells] + length[cells]
            part = _Runner(running.cells[cells], end, clock, next_length[cells], ceiling[cells])
            accepted = excess <= 1.5
            staying[cells] = ~accepted
            moved.append(
                (part, blame) if accepted.all() else (part.take(accepted), blame[accepted])
            )
        if staying.any():
            part = running._replace(length=next_length, ceiling=ceiling).take(staying)
            moved.append((part, step.new_zeros(len(part.cells), self.inputs)))
        return moved

    @torch.no_grad()
    def _fit(self, running: _Runner, guess: Inclusion, duration: float) -> Tensor:
        """Each cell's next window in ticks, such that equal ones fill the time that is left."""
        left, length = _TICKS - running.clock, running.length.double()
        if not running.length.all():
            jacobian = guess.system[:, :-1, :-1].double()
            rate = torch.maximum(
                _spectral_radius(jacobian) / _TURN, 2 * _spectral_radius(jacobian.abs()) / _MAX_RATE
            )
            length = (self.steps * _TICKS / duration / rate).nan_to_num(1.0).clamp(1, _TICKS)
        windows = (left / length - 0.1).ceil().clamp(min=1).long()
        return (left + windows - 1) // windows

    def _review(self, swept: Sweep, end: Zonotope, share: Tensor) -> tuple[Tensor, Tensor]:
        """How far the steps' length overshoots its tolerance, and each input's blame."""
        field, transitions = self.field, swept.transitions().abs()
        radius, motion = swept.ranges.radius[..., : field.inputs], swept.motion[..., : field.inputs]
        # A relaxation's error goes with the square of its range, and motion is part of the range.
        avoidable = 1 - (1 - motion / radius) ** 2
        by_output = avoidable.new_zeros(*radius.shape[:2], field.outputs)
        avoidable = by_output.index_add_(2, field.owners, avoidable).clamp_(max=1)
        noise = transitions @ (2 * swept.noise[..., : field.outputs].abs())
        spread = end.spread + end.slack
        spread = spread + 0.01 * spread.mean(1, keepdim=True)
        travel = 2 * swept.motion[..., field.inputs :].sum(0).amax(1, keepdim=True)
        allowed = _TOLERANCE * share.sqrt()[:, None] * spread + _FLOOR * travel
        allowed = allowed + _INHERENT * noise.sum((0, 3))
        excess = ((noise @ avoidable[..., None]).sum(0)[..., 0] / allowed).mean(1)
        harm = (noise / spread[..., None]).sum(2)[..., field.owners] / radius
        feeds = swept.coefficients[..., 1 : 1 + self.inputs].abs()
        return excess.nan_to_num(0.0), (harm[:, :, None] @ feeds).sum(0)[:, 0]


def _spectral_radius(matrices: Tensor) -> Tensor:
    """A rough one, from the growth between the fourth and the eighth power."""
    square = matrices @ matrices
    fourth = square @ square
    ratio = (fourth @ fourth).abs().sum((1, 2)) / fourth.abs().sum((1, 2)).clamp(min=1e-300)
    return ratio**0.25


def _join(parts: list[_Runner]) -> _Runner:
    if len(parts) == 1:
        return parts[0]
    cells, states, *clocks = zip(*parts, strict=True)
    return _Runner(torch.cat(cells), join(states, 0), *map(torch.cat, clocks))
