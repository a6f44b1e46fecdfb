"""The choices in one window: what it is proved against, the ranges to assume, and its review."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.bounds.flows.relaxed.field import Field
from torchnodev.bounds.flows.relaxed.linearisation import Proposal
from torchnodev.bounds.flows.relaxed.proposals.control import Review, spectral_radius
from torchnodev.bounds.flows.relaxed.proposals.jumps import Sliding
from torchnodev.bounds.flows.relaxed.proposals.plan import Plan
from torchnodev.bounds.flows.relaxed.proposals.reference import (
    Radii,
    reference_path,
    tangent,
    transitions,
)
from torchnodev.bounds.flows.relaxed.singular import Steepness
from torchnodev.bounds.flows.relaxed.window import Window
from torchnodev.deadline import Deadline

# Over the horizon, the first steps are at least this many, and turn the state by at most this much.
_LEAST_STEPS, _TURN = 128, 0.2
_PASSES = 6
# At the 0 of a root, a range of r computes one of √r. From a point, that takes long to converge.
_STEEP_PASSES = 16
_NARROWINGS = 2  # Near a jump, all excess in the ranges turns into noise.
_INFLATION = 1.25


@torch.no_grad()
def plan_for(field: Field, horizon: float, flows: int, like: Tensor) -> Plan:
    """A loop's short periods need few steps each.

    The origin stands in for the cells, since a cell's bound must not depend on its batch.
    """
    origin = like.new_zeros(1, 1, field.states)
    rate = float(spectral_radius(tangent(field, origin, origin)[1]))
    return Plan.of(field, max(rate * horizon / _TURN, _LEAST_STEPS) / flows)


def propose(
    field: Field, plan: Plan, centre: Tensor, radii: Radii, half: Tensor, duration: float
) -> tuple[Proposal, Sliding | None]:
    """For a window from the centre, whose steps are twice `half` long."""
    steps, halves = plan.steps, half.repeat(plan.steps, 1, 1)
    sliding = Sliding(field, centre, radii.now, half, steps) if plan.can_slide else None
    proposal = Proposal(
        reference_path(sliding or field, centre, half, steps, radii),
        radii.ahead(half, steps),
        Steepness(sliding.steepest if sliding else None, duration / halves),
        partial(transitions, field, halves, plan.transition_terms),
        plan.slope_terms,
        plan.has_sensitivities,
    )
    return proposal, sliding


def search_ranges(window: Window, deadline: Deadline) -> None:
    """Have the window check wider and wider ranges, until they hold or there is no hope."""
    field, steps = window.field, window.steps
    assumed = _INFLATION * window.unforced_rest() + 0.12 * window.linear_radius
    # The state's own bound only meets small residuals, so a wide one costs little.
    extra = assumed.new_full((field.states,), 3.0)
    extra = pad(extra, (0, field.readings - field.states), value=1.0)
    room = 0.02 * window.linear_radius
    # A jump's value spans its whole height, so it is no measure for the other readings.
    is_steep = window.by_step(window.linear.is_steep()).any(0)
    steep_steps = is_steep.repeat(steps)[:, None, None]
    assumed = (assumed + 0.02 * assumed.mean(-1, keepdim=True) * ~steep_steps) * extra
    going = torch.ones_like(is_steep)
    for attempt in range(_STEEP_PASSES):
        deadline.check()
        window.check(assumed)
        going = going & window.is_bounded & ~window.is_closed
        if attempt > 1:
            is_near = window.everywhere(window.beyond_line < 2 * assumed) & (attempt + 1 < _PASSES)
            going = going & (is_near | is_steep)
        if not going.any():
            break
        wider = torch.addcmul(room, _INFLATION * window.beyond_line, extra)
        wider = wider.maximum(assumed) if attempt else wider
        assumed = wider.where(going.repeat(steps)[:, None, None], assumed)
    if (is_steep & window.is_closed).any():
        for _ in range(_NARROWINGS):
            window.narrow(steep_steps)


@torch.no_grad()
def review(window: Window, sliding: Sliding | None) -> tuple[Review, Tensor]:
    """It comes with each input's share in the noise: (cells, inputs)."""
    field, final, forcing, hull = window.field, window.final, window.forcing, window.within.hull
    scale = 1 / (field.states * (hull + 0.01 * hull.mean(-1, keepdim=True)))
    effect = scale @ window.linear.influence_size.mT  # Of a remainder of 1 in each unit.

    def by_unit(readings: Tensor) -> Tensor:
        shares = readings / final.radii
        return shares.index_select(-1, field.left) + shares.index_select(-1, field.right)

    sweep = torch.addcmul(final.gap.sweep, forcing.growth, by_unit(window.slack + final.avoidable))
    units = (
        final.gap.truncation,
        sweep.minimum(forcing.remainder),
        forcing.remainder,
        final.gap_size,
    )
    boxes = final.residual, 2 * final.gap_size @ window.linear.influence.rest, *[forcing.box] * 2
    shares = (torch.cat(units, 1) * effect).sum(-1) + (torch.cat(boxes, 1) * scale).sum(-1)
    truncation, sweep, noise, gaps = window.by_step(shares).sum(0).unbind(1)
    inherent = (noise - truncation - sweep).maximum(0.01 * noise)
    last = slice(-window.cells, None)
    floor = 1e-7 * window.linear.end.abs().sum((1, 2))  # A width that rounding may explain.
    width = hull[last].sum((1, 2))
    noise_ratio = width / (window.within.state.generators[last].abs().sum((1, 2)) + floor)
    # At a jump or at the 0 of a root, a set forgets its start and yet stays narrow.
    is_steep = window.by_step(window.linear.is_steep()).any(0)
    noise_ratio = noise_ratio.masked_fill(is_steep, 1.0)
    finer = sliding.finer(is_steep) if sliding else 1.0
    rate = spectral_radius(window.linear.jacobian[last])
    feeds = by_unit(window.slopes[..., field.readings :].abs())
    blame = window.by_step(feeds @ (effect * forcing.remainder).mT).sum(0)[..., 0]
    return Review(truncation, sweep, inherent, gaps, noise_ratio, rate, width > floor, finer), blame
