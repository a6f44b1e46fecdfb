"""The cells of a batch through one wide flow, each by itself and step by step."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.zonotope import Zonotope, join
from torchnodev.bounds.flows.relaxed.dense_output import Stops
from torchnodev.bounds.flows.relaxed.proposals.control import Control
from torchnodev.bounds.flows.relaxed.ticks import TICKS, half_step, have_stopped, window_length
from torchnodev.bounds.flows.relaxed.wide.dense_output import StepTube, read_stops
from torchnodev.bounds.flows.relaxed.wide.field import WideField
from torchnodev.bounds.flows.relaxed.wide.noise import Noise, NoiseSymbols
from torchnodev.bounds.flows.relaxed.wide.proposals import (
    Proposer,
    WidePlan,
    blame_of,
    merges,
    review,
)
from torchnodev.bounds.flows.relaxed.wide.reduction import Choose
from torchnodev.bounds.flows.relaxed.wide.step import Step, WideSet
from torchnodev.bounds.flows.relaxed.wide.tangent import Tangent
from torchnodev.bounds.monitor import Monitor
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph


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
        control = Control(self._duration, self._portion, plan.finest, wide_sweep=plan.sweep_share)
        choose = partial(merges, plan.kept)
        stops = Stops(self._times, 1, device) if len(self._times) > 2 else None
        symbols = start.padded(max(shared, start.symbols))[:, :shared]
        used = symbols.flatten(2).ne(0).any(2).any(0).nonzero()[:, 0]
        ends, noises = [], list[Noise | None]()
        for cell in range(len(start.centre)):
            noise = Noise.of(start, cell, shared, earlier, choose)
            state = WideSet(start.centre[cell], symbols[cell, used].T, noise)
            member = torch.tensor([cell], device=device)
            end = self._march(state, member, used, inputs, choose, control, stops, deadline)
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
        return WideFlowed(states, blame_of(symbols[:, :inputs], carried, noises), noises)

    def _march(
        self,
        state: WideSet,
        member: Tensor,
        used: Tensor,
        inputs: int,
        choose: Choose,
        control: Control,
        stops: Stops | None,
        deadline: Deadline,
    ) -> WideSet | None:
        field, monitor = self._field, self._monitor
        proposer = Proposer(field, state, self._portion)
        now, lengths = torch.zeros_like(member), control.start(state.centre.new_zeros(1))
        for tries in count(1):
            length = window_length(now, lengths.wanted)
            half = half_step(length, 1, self._duration)
            tangent = Tangent(field, *proposer.path_and_guess(state.centre, half))
            step = Step(tangent, state, 2 * half[0, 0, 0], proposer.truncation(length))
            proposer.search_ranges(step, deadline)
            found, tube = review(step), None
            if monitor is not None:
                tube = StepTube(step, monitor, member, used, inputs, now, length)
            is_blurred = tube.is_blurred() if tube else None
            lengths, accepts = control.after(lengths, length, step.is_closed, found, is_blurred)
            if accepts & step.is_closed:
                if tube is not None:
                    tube.report()
                if stops is not None:
                    read_stops(stops, step, member, now, length)
                state, now = step.finish(choose), now + length
                proposer.learn(step, found, half)
            if have_stopped(now, lengths.wanted, tries):
                break
        return state if now == TICKS else None
