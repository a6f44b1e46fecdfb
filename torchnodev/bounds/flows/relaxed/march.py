"""A batch of cells through one flow, window by window.

Each cell has windows of its own lengths. So a hard cell does not slow the others, and but for
rounding a cell's bound is the same in any batch.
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
from torchnodev.bounds.flows.relaxed.crossings import Crossings
from torchnodev.bounds.flows.relaxed.dense_output import Stops, Tube, read_stops
from torchnodev.bounds.flows.relaxed.field import Field
from torchnodev.bounds.flows.relaxed.linearisation import Linearisation
from torchnodev.bounds.flows.relaxed.noise import Added, Noise
from torchnodev.bounds.flows.relaxed.proposals.control import Control, Lengths, spectral_radius
from torchnodev.bounds.flows.relaxed.proposals.jumps import crossed_jumps, regression_gain
from torchnodev.bounds.flows.relaxed.proposals.reference import Radii, tangent
from torchnodev.bounds.flows.relaxed.proposals.window import (
    plan_for,
    propose,
    review,
    search_ranges,
)
from torchnodev.bounds.flows.relaxed.state import State
from torchnodev.bounds.flows.relaxed.ticks import TICKS, half_step, have_stopped, window_length
from torchnodev.bounds.flows.relaxed.window import Window
from torchnodev.bounds.monitor import Monitor
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph


class Flowed(NamedTuple):
    """The set at each time, NaN where none was found, and each input's share in the noise."""

    states: Zonotope  # The states at all times but the first, one after the other.
    blame: Tensor


class RelaxedFlow:
    """Flows of one field, in a model whose `flows` take `horizon` in all."""

    def __init__(self, field: Graph, horizon: float, flows: int, like: Tensor) -> None:
        jumps = crossed_jumps(field, like)
        self.crossings = Crossings(field, jumps, like) if jumps else None
        field = self.crossings.field if self.crossings else field
        self.field, self.horizon = Field(field, like), horizon
        self.plan = plan_for(self.field, horizon, flows, like)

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
    now: Tensor  # In ticks.
    lengths: Lengths
    radii: Radii

    def take(self, chosen: Tensor) -> "_Running":
        lengths = Lengths(*(part[chosen] for part in self.lengths))
        radii = Radii(*(part[chosen] for part in self.radii))
        return _Running(
            self.cells[chosen], self.state.take(chosen), self.now[chosen], lengths, radii
        )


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
        self.control = Control(
            self.duration, portion, flow.plan.finest, flow.plan.steps, self.is_curved
        )
        self.stops = Stops(times, flow.plan.steps, members.device) if len(times) > 2 else None

    def run(self, start: Zonotope, deadline: Deadline) -> Flowed:
        state = State.of(start, self.monomials)
        radii, jacobian = tangent(self.field, state.centre, torch.cat(state[1:4], 1))
        cells = torch.arange(len(self.members), device=self.members.device)
        lengths = self.control.start(spectral_radius(jacobian))
        running, ended = _Running(cells, state, torch.zeros_like(cells), lengths, radii), []
        self.noise = Noise(cells, state)
        self.blame = start.centre.new_zeros(len(cells), self.monomials.inputs)
        for tries in count(1):
            running = self._try_window(running, deadline)
            if self.crossings:
                state, added = self.crossings.contracted(
                    running.cells, running.state, regression_gain
                )
                running = running._replace(state=state)
                self.noise.windows.append(added)
            done = have_stopped(running.now, running.lengths.wanted, tries)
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
        cells, state, now, lengths, radii = running
        field, plan, length = self.field, self.plan, window_length(now, lengths.wanted)
        half = half_step(length, plan.steps, self.duration)
        proposal, sliding = propose(field, plan, state.centre, radii, half, self.duration)
        halves = half.repeat(plan.steps, 1, 1)
        linear = Linearisation(field, state.centre, halves, proposal, self.is_curved)
        window = Window(linear, state, self.monomials, plan.kept_in_step)
        search_ranges(window, deadline)
        end, noise = window.finish(plan.kept)
        found, blame = review(window, sliding)
        tube = None
        if self.monitor is not None:
            tube = Tube(window, self.monitor, self.members[cells], now, length)
        is_blurred = None if tube is None else tube.is_blurred()
        later, accepts = self.control.after(lengths, length, window.is_closed, found, is_blurred)
        moves = accepts & window.is_closed
        if not moves.any():
            return running._replace(lengths=later)
        if tube is not None:
            tube.report(moves)
        if self.stops is not None:
            read_stops(self.stops, window, cells, now, length, moves)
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
        return _Running(cells, end, now + length * moves, later, grown)

    def _end(self, ended: list[_Running]) -> Zonotope:
        parts = [(e.cells, e.now, e.state.centre, e.state.symbols(self.monomials)) for e in ended]
        cells, now, centre, generators = parts[0]
        if len(parts) > 1:
            cells, *columns = map(torch.cat, zip(*parts, strict=True))
            now, centre, generators = (column[cells.argsort()] for column in columns)
        is_lost, centre = now != TICKS, centre[:, 0]
        if self.monitor is not None:
            self.monitor.lose(self.members[is_lost])
        slack = torch.zeros_like(centre).masked_fill(is_lost[:, None], math.nan)
        return Zonotope(centre, torch.cat([generators, self.noise.generators()], 1), slack)
