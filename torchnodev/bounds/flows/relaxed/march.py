"""A batch of cells through one flow, window by window.

Each cell has a clock of its own. So a hard cell does not slow the others, and but for rounding a
cell's bound is the same in any batch.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.zonotope import Zonotope, join
from torchnodev.bounds.flows.relaxed.clock import TICKS, Clocks, half_step
from torchnodev.bounds.flows.relaxed.control import Control, review, spectral_radius
from torchnodev.bounds.flows.relaxed.crossings import Crossings
from torchnodev.bounds.flows.relaxed.dense_output import Stops, Tube, read_stops
from torchnodev.bounds.flows.relaxed.field import Field
from torchnodev.bounds.flows.relaxed.linearisation import Linearisation
from torchnodev.bounds.flows.relaxed.noise import Added, Noise
from torchnodev.bounds.flows.relaxed.plan import Plan
from torchnodev.bounds.flows.relaxed.proposal import Radii, reference_path, tangent
from torchnodev.bounds.flows.relaxed.singular import Steepness
from torchnodev.bounds.flows.relaxed.sliding import Sliding
from torchnodev.bounds.flows.relaxed.state import State
from torchnodev.bounds.flows.relaxed.window import Window
from torchnodev.bounds.monitor import Monitor
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph

# Over the horizon, the first steps are at least this many, and turn the state by at most this much.
_LEAST_STEPS, _TURN = 128, 0.2


class Flowed(NamedTuple):
    """The set at each time, NaN where none was found, and each input's share in the noise."""

    states: Zonotope  # The states at all times but the first, one after the other.
    blame: Tensor


class RelaxedFlow:
    """Flows of one field, in a model whose `flows` take `horizon` in all."""

    def __init__(self, field: Graph, horizon: float, flows: int, like: Tensor) -> None:
        self.crossings = Crossings.of(field, like)
        field = self.crossings.field if self.crossings else field
        self.field, self.horizon = Field(field, like), horizon
        # A loop's short periods need few steps each. The origin stands in for the cells, since a
        # cell's bound must not depend on its batch.
        with torch.no_grad():
            origin = like.new_zeros(1, 1, field.input_size)
            rate = float(spectral_radius(tangent(self.field, origin, origin)[1]))
        self.plan = Plan.of(self.field, max(rate * horizon / _TURN, _LEAST_STEPS) / flows)

    def __call__(
        self,
        start: Zonotope,
        times: Sequence[Fraction],
        monomials: Monomials,
        deadline: Deadline,
        monitor: Monitor | None = None,
        members: Tensor | None = None,
    ) -> Flowed:
        """The start set keeps its symbols, of which the `monomials` say what the first ones are.

        `members` are the cells' places in the monitor's batch, if that has more.
        """
        assert times[0] == 0
        cells = torch.arange(len(start.centre), device=start.centre.device)
        start, parts = self.crossings.with_start(start) if self.crossings else start, []
        for part in cells.split(self.plan.cells):
            # Without gradients, inference mode spares a good part of each operation's overhead.
            with torch.inference_mode(not torch.is_grad_enabled()):
                march = _March(
                    self, times, monomials, part if members is None else members[part], monitor
                )
                parts.append(march.run(start.take(part), deadline))
        states, blames = zip(*parts, strict=True)
        whole = join(states, 0)
        return Flowed(self.crossings.without(whole) if self.crossings else whole, torch.cat(blames))


class _Running(NamedTuple):
    """Some cells that are under way."""

    cells: Tensor
    state: State
    clocks: Clocks
    radii: Radii

    def take(self, chosen: Tensor) -> "_Running":
        clocks = Clocks(*(part[chosen] for part in self.clocks))
        radii = Radii(*(part[chosen] for part in self.radii))
        return _Running(self.cells[chosen], self.state.take(chosen), clocks, radii)


class _March:
    """One flow of some `members` of a batch. Among themselves, the cells are numbered from 0."""

    def __init__(
        self,
        flow: RelaxedFlow,
        times: Sequence[Fraction],
        monomials: Monomials,
        members: Tensor,
        monitor: Monitor | None,
    ) -> None:
        self.field, self.plan, self.monomials = flow.field, flow.plan, monomials
        self.crossings = flow.crossings
        self.members, self.monitor, self.duration = members, monitor, float(times[-1])
        portion, self.is_curved = self.duration / flow.horizon, monomials.count > 0
        self.control = Control(flow.plan, self.duration, portion, self.is_curved)
        self.stops = Stops(times, flow.plan.steps, members.device) if len(times) > 2 else None

    def run(self, start: Zonotope, deadline: Deadline) -> Flowed:
        state = State.of(start, self.monomials)
        radii, jacobian = tangent(self.field, state.centre, torch.cat(state[1:4], 1))
        cells = torch.arange(len(self.members), device=self.members.device)
        clocks = self.control.start(spectral_radius(jacobian))
        running, ended = _Running(cells, state, clocks, radii), []
        self.noise = Noise(cells, state)
        self.blame = start.centre.new_zeros(len(cells), self.monomials.inputs)
        for tries in count(1):
            running = self._try_window(running, deadline)
            if self.crossings:
                state, added = self.crossings.contracted(running.cells, running.state)
                running = running._replace(state=state)
                self.noise.windows.append(added)
            done = running.clocks.have_stopped(tries)
            if done.all():
                break
            if done.any():
                ended.append(running.take(done))
                running = running.take(~done)
            if tries % self.plan.remembered == 0:
                self.noise.restart(running.cells, running.state)
        end = self._end([*ended, running])
        # Beside many other times, each symbol of the last one would cost a row of zeros.
        kept = self.plan.kept_at_end if self.stops is None else self.plan.kept
        end = end.reduced(max(start.symbols, self.monomials.places.stop), kept)
        if self.stops is not None:
            end = join([self.stops.states(state.symbols(self.monomials)), end], -1)
        return Flowed(end, self.blame)

    def _try_window(self, running: _Running, deadline: Deadline) -> _Running:
        """Cells whose window does not close, or is far over budget, stay put."""
        cells, state, clocks, radii = running
        field, steps, length = self.field, self.plan.steps, clocks.length()
        half = half_step(length, steps, self.duration)
        sliding = Sliding(field, state.centre, radii.now, half, steps) if field.can_slide else None
        path = reference_path(sliding or field, state.centre, half, steps, radii)
        guess = radii.ahead(half, steps)
        halves = half.repeat(steps, 1, 1)
        steepness = Steepness(sliding.steepest if sliding else None, self.duration / halves)
        linear = Linearisation(
            field, state.centre, path, halves, guess, self.plan, self.is_curved, steepness
        )
        window = Window(linear, state, self.monomials, self.plan)
        window.close(deadline)
        end, noise = window.finish()
        found, blame = review(window)
        if sliding:
            found = found._replace(finer=sliding.finer(window.by_step(linear.is_steep()).any(0)))
        tube = None
        if self.monitor is not None:
            tube = Tube(window, self.monitor, self.members[cells], clocks.now, length)
        is_blurred = None if tube is None else tube.is_blurred()
        choice = self.control.after(clocks, length, window, found, is_blurred)
        later, moves = clocks.past(length, window.is_closed, choice)
        if not moves.any():
            return running._replace(clocks=later)
        if tube is not None:
            tube.report(moves)
        if self.stops is not None:
            read_stops(self.stops, window, cells, clocks.now, length, moves)
        added = Added(cells, window.transition, noise, window.hull)
        grown = radii.after(window.by_step(window.final.radii), half)
        if not moves.all():
            added, blame, stays = added.take(moves), blame[moves], ~moves[:, None, None]
            kept = max(state.kept.shape[1], end.kept.shape[1])
            pairs = zip((*state.padded(kept), *radii), (*end.padded(kept), *grown), strict=True)
            parts = [old.where(stays, new) for old, new in pairs]
            end, grown = State(*parts[: len(end)]), Radii(*parts[len(end) :])
        self.noise.windows.append(added)
        self.blame.index_add_(0, added.cells, blame)
        return _Running(cells, end, later, grown)

    def _end(self, ended: list[_Running]) -> Zonotope:
        parts = [
            (e.cells, e.clocks.now, e.state.centre, e.state.symbols(self.monomials)) for e in ended
        ]
        cells, now, centre, generators = parts[0]
        if len(parts) > 1:
            cells, *columns = map(torch.cat, zip(*parts, strict=True))
            now, centre, generators = (column[cells.argsort()] for column in columns)
        is_lost, centre = now != TICKS, centre[:, 0]
        if self.monitor is not None:
            self.monitor.lose(self.members[is_lost])
        slack = torch.zeros_like(centre).masked_fill(is_lost[:, None], math.nan)
        return Zonotope(centre, torch.cat([generators, self.noise.generators()], 1), slack)
