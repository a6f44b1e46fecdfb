"""The cells of a batch through one wide flow, each by itself and step by step."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.zonotope import Zonotope, join
from torchnodev.bounds.flows.relaxed.clock import TICKS, half_step
from torchnodev.bounds.flows.relaxed.control import Control
from torchnodev.bounds.flows.relaxed.dense_output import Stops
from torchnodev.bounds.flows.relaxed.plan import WidePlan
from torchnodev.bounds.flows.relaxed.proposal import Radii, reference_path
from torchnodev.bounds.flows.relaxed.wide.dense_output import StepTube, read_stops
from torchnodev.bounds.flows.relaxed.wide.field import WideField
from torchnodev.bounds.flows.relaxed.wide.noise import Noise, NoiseSymbols
from torchnodev.bounds.flows.relaxed.wide.step import Hints, Step, WideSet
from torchnodev.bounds.flows.relaxed.wide.tangent import Tangent
from torchnodev.bounds.monitor import Monitor
from torchnodev.deadline import Deadline
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Graph

# What the series' last terms may leave as noise: a share of the set's width over the horizon, and
# a share of the other noise.
_WIDTH_SHARE, _NOISE_SHARE = 0.01, 0.1


class WideFlowed(NamedTuple):
    """As `Flowed`, but the last state's noise is apart, and None for a cell that was lost."""

    states: Zonotope
    blame: Tensor
    noises: list[Noise | None]


class WideFlow:
    """One flow of a field, in a model whose flows take `horizon` in all."""

    def __init__(
        self,
        field: Graph,
        times: Sequence[Fraction],
        horizon: float,
        effort: float,
        monitor: Monitor | None,
    ) -> None:
        self._field, self._monitor = WideField(field, monitor.watch if monitor else None), monitor
        self._times, self._duration, self._effort = times, float(times[-1]), effort
        self._portion = self._duration / horizon

    def __call__(
        self,
        start: Zonotope,
        inputs: int,
        shared: int,
        earlier: Sequence[NoiseSymbols],
        deadline: Deadline,
    ) -> WideFlowed:
        """The first `shared` symbols, the `inputs` among them, are kept. Others become noise."""
        plan, device = WidePlan.of(self._field, shared, self._effort), start.centre.device
        control = Control(plan, self._duration, self._portion)
        stops = Stops(self._times, 1, device) if len(self._times) > 2 else None
        symbols = start.padded(max(shared, start.symbols))[:, :shared]
        used = symbols.flatten(2).ne(0).any(2).any(0).nonzero()[:, 0]
        ends, noises = [], list[Noise | None]()
        for cell in range(len(start.centre)):
            noise = Noise.of(start, cell, shared, earlier, plan.kept)
            state = WideSet(start.centre[cell], symbols[cell, used].T, noise)
            member = torch.tensor([cell], device=device)
            end = self._march(state, member, used, inputs, plan.kept, control, stops, deadline)
            if end is None and self._monitor is not None:
                self._monitor.lose(member)
            ends.append(end or state._replace(centre=state.centre * math.nan))
            noises.append(end and end.noise)
        centre = torch.stack([end.centre for end in ends])
        carried = torch.stack([end.symbols.T for end in ends])
        states = Zonotope(centre, carried, centre * 0)
        if stops is not None:
            states = join([stops.states(carried), states], -1)
        blank = centre.new_zeros(len(centre), shared, states.centre.shape[1])
        states = Zonotope(states.centre, blank.index_copy(1, used, states.generators), states.slack)
        with torch.no_grad():
            sizes = symbols[:, :inputs].abs().sum(2)
            loss = centre.new_tensor([0 if n is None else n.hull().sum() for n in noises])
            loss = loss / (loss + carried.abs().sum((1, 2)))
            blame = (sizes * (loss / sizes.sum(1))[:, None]).nan_to_num(0.0)
        return WideFlowed(states, blame, noises)

    def _march(
        self,
        state: WideSet,
        member: Tensor,
        used: Tensor,
        inputs: int,
        kept: int,
        control: Control,
        stops: Stops | None,
        deadline: Deadline,
    ) -> WideSet | None:
        field, monitor = self._field, self._monitor
        radii = self._first_radii(state)
        hints, clocks = (
            Hints(0.05 * radii.now[0, 0], 0.5, 0.0),
            control.start(state.centre.new_zeros(1)),
        )
        for tries in count(1):
            length = clocks.length()
            half = half_step(length, 1, self._duration)
            path = reference_path(self._evaluate, state.centre[None, None], half, 1, radii)
            tangent = Tangent(field, path[:, 0, 0], radii.ahead(half, 1)[0, 0])
            tolerance = hints.tolerance + _WIDTH_SHARE * self._portion * int(length) / TICKS
            step = Step(tangent, state, 2 * half[0, 0, 0], hints._replace(tolerance=tolerance))
            step.close(deadline)
            found = step.review()
            tube = None
            if monitor is not None:
                tube = StepTube(step, monitor, member, used, inputs, clocks.now, length)
            choice = control.after(clocks, length, step, found, tube.is_blurred() if tube else None)
            later, moves = clocks.past(length, step.is_closed, choice)
            if moves:
                if tube is not None:
                    tube.report()
                if stops is not None:
                    read_stops(stops, step, member, clocks.now, length)
                state, hints = step.finish(kept), step.hints(_NOISE_SHARE * float(found.gaps))
                radii = radii.after(step.forcing.radii[None, None, None], half)
            clocks = later
            if clocks.have_stopped(tries):
                break
        return state if clocks.now == TICKS else None

    def _evaluate(self, states: Tensor) -> Tensor:
        return output_value(self._field.graph, states.flatten(0, -2)).view_as(states)

    @torch.no_grad()
    def _first_radii(self, state: WideSet) -> Radii:
        """From the tangent at the centre."""
        path = torch.stack([state.centre, state.centre * 0])
        push = Tangent(self._field, path, path.new_zeros(self._field.readings)).push
        now = push(torch.cat([state.symbols, state.noise.kept], 1)).reading
        now = (now + push(state.noise.factor, order=2).reading)[None, None]
        return Radii(now, torch.zeros_like(now))
