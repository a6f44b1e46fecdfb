"""The step control: how long each cell's next window is. Nothing here bears on soundness.

A window's noise has a part that shorter steps would remove, and an inherent part that they would
not, which comes from the set's own size or from rounding. The first must keep to a budget: a share
of the second, plus a small share of the set's width. A window far over budget is taken again.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchnodev.bounds.flows.relaxed.clock import TICKS, Clocks
from torchnodev.bounds.flows.relaxed.plan import Plan, WidePlan
from torchnodev.bounds.flows.relaxed.window import Window

_INHERENT_SHARE = 0.15
# Truncation falls with a high power of the step, so it is cheap to remove, and a shearing flow
# magnifies it a thousandfold. It may be this share of the gaps, and of the width over the horizon.
_GAP_SHARE, _TRUNCATION_SHARE = 0.03, 1e-5
# The sweep falls only in proportion to the step. It may be this share of the width.
_SWEEP_SHARE = 0.01
_SWAMPING_SHARE = 0.5  # A wide flow takes more steps than its plan's to stay below this one.
_FEEDBACK = 2.0  # How strongly a step's noise adds to itself, by widening the step's ranges.
_REJECTED = 2.5  # Times the budget.
# Lengths times the Jacobian's spectral radius. Picard's iteration slows down in longer windows.
_LONGEST_WINDOW, _FIRST_STEP, _LONGEST_STEP = 4.5, 0.4, 1.0
_SWAMPED = 2.5  # A set this many times as wide as its start explains is mostly noise.


class Review(NamedTuple):
    """A window's noise, as shares of the set's width. One entry a cell."""

    truncation: Tensor
    sweep: Tensor
    inherent: Tensor
    gaps: Tensor  # All that the gaps add, be it noise or polynomial.
    swamping: Tensor  # The set's width, over the part of it that the start set explains.
    rate: Tensor  # About the Jacobian's spectral radius.
    is_above_rounding: Tensor  # Whether the set is wider than rounding would make it.
    finer: Tensor | float = 1.0  # How many times shorter than the plan's finest it may be.


@torch.no_grad()
def review(window: Window) -> tuple[Review, Tensor]:
    """It comes with each input's share in the noise: (cells, inputs)."""
    field, final, forcing, hull = window.field, window.final, window.forcing, window.within.hull
    scale = 1 / (field.states * (hull + 0.01 * hull.mean(-1, keepdim=True)))
    harm = scale @ window.linear.influence_size.mT  # Of a remainder of 1 in each unit.

    def by_unit(readings: Tensor) -> Tensor:
        shares = readings / final.radii
        return shares.index_select(-1, field.left) + shares.index_select(-1, field.right)

    sweep = torch.addcmul(final.gap.sweep, forcing.gain, by_unit(window.slack + final.avoidable))
    units = (
        final.gap.truncation,
        sweep.minimum(forcing.remainder),
        forcing.remainder,
        final.gap_size,
    )
    boxes = final.residual, 2 * final.gap_size @ window.linear.influence.rest, *[forcing.box] * 2
    shares = (torch.cat(units, 1) * harm).sum(-1) + (torch.cat(boxes, 1) * scale).sum(-1)
    truncation, sweep, noise, gaps = window.by_step(shares).sum(0).unbind(1)
    inherent = (noise - truncation - sweep).maximum(0.01 * noise)
    last = slice(-window.cells, None)
    floor = 1e-7 * window.linear.end.abs().sum((1, 2))  # Rounding neither feeds itself nor swamps.
    width = hull[last].sum((1, 2))
    swamping = width / (window.within.state.generators[last].abs().sum((1, 2)) + floor)
    # At a jump or at the 0 of a root, a set forgets its start and yet stays narrow.
    swamping = swamping.masked_fill(window.by_step(window.linear.is_steep()).any(0), 1.0)
    rate = spectral_radius(window.linear.jacobian[last])
    feeds = by_unit(window.slopes[..., field.readings :].abs())
    blame = window.by_step(feeds @ (harm * forcing.remainder).mT).sum(0)[..., 0]
    return Review(truncation, sweep, inherent, gaps, swamping, rate, width > floor), blame


class Closing(Protocol):
    is_closed: Tensor


class Control:
    """The step control of one flow, which is a `portion` of the horizon of all flows."""

    def __init__(
        self, plan: Plan | WidePlan, duration: float, portion: float, is_curved: bool = False
    ) -> None:
        self._wide = plan if isinstance(plan, WidePlan) else None
        self._steps = plan.steps if isinstance(plan, Plan) else 1
        self._duration, self._portion, self._is_curved = duration, portion, is_curved
        self._finest = TICKS / plan.finest / max(portion, 1e-9)

    def start(self, rate: Tensor) -> Clocks:
        """`rate` is about how fast the field turns each cell."""
        wanted = self._turning(rate, min(self._steps * _FIRST_STEP, _LONGEST_WINDOW))
        if self._wide:  # Its steps cost too much to take one twice, the more so the laxer its plan.
            wanted = wanted.clamp(max=self._finest / (1 + 4 * self._wide.sweep_share))
        now, ones = torch.zeros_like(wanted, dtype=torch.long), torch.ones_like(wanted)
        return Clocks(now, wanted, 4 * TICKS * ones, ones, now > 0)

    def _over_budget(self, clocks: Clocks, length: Tensor, found: Review) -> tuple[Tensor, ...]:
        """Truncation and sweep over their budgets, and the least length for the sweep."""
        share, budget = length.double() * (self._portion / TICKS), _INHERENT_SHARE * found.inherent
        if self._is_curved:  # With few inputs, splitting mends a loose cell more cheaply.
            budget = budget * clocks.swamping.clamp(1, 3).square()
        # A step's ranges hold all of its own noise from its start on.
        feedback = _FEEDBACK * found.inherent.square() * found.is_above_rounding / self._steps
        sweep, finest = found.sweep + feedback, torch.full_like(share, self._finest) / found.finer
        budgets = budget + _TRUNCATION_SHARE * share, budget + _SWEEP_SHARE * share
        if self._wide:  # There the inherent noise is large, and grows with any that is added.
            budgets = budget + _SWEEP_SHARE / 10 * share, self._wide.sweep_share * share
            least = finest / torch.where(found.swamping < _SWAMPED**2, 4, 2)
            finest = (length * _SWAMPING_SHARE * share / found.sweep).fmin(finest).maximum(least)
        return found.truncation / (budgets[0] + _GAP_SHARE * found.gaps), sweep / budgets[1], finest

    def after(
        self,
        clocks: Clocks,
        length: Tensor,
        window: Closing,
        found: Review,
        is_blurred: Tensor | None,
    ) -> tuple[Clocks, Tensor]:
        """The clocks after a try at a window, and which cells move on past it.

        A window `is_blurred` if only the length of its steps keeps a watch from being proved.
        """
        truncation, sweep, finest = self._over_budget(clocks, length, found)
        is_closed = window.is_closed & (truncation + sweep).isfinite()

        turn = min(self._steps * _LONGEST_STEP, _LONGEST_WINDOW)
        longest = self._turning(found.rate, turn)
        is_runaway = (found.swamping > _SWAMPED) & (found.inherent * longest > 0.2 * turn * length)
        if self._is_curved:  # A cell that will be split anyway may as well fail soon.
            sweep = sweep.masked_fill(is_runaway, 0.2)
        if is_blurred is not None:
            sweep = sweep.masked_fill(is_blurred, 2 * _REJECTED)
        is_finest = length < (_REJECTED * finest).clamp(max=1.25 * self._finest)
        moves = is_closed & (truncation <= _REJECTED) & ((sweep <= _REJECTED) | is_finest)

        by_sweep = (length * 0.9 * sweep**-0.7).maximum(finest)
        wanted = (length * (0.9 * truncation**-0.25).clamp(0.1, 4)).minimum(by_sweep)
        wanted = wanted.maximum(length / 10).minimum(longest.maximum(length / 4))
        ceiling = (clocks.ceiling * 1.4).where(moves, length * torch.where(is_closed, 0.7, 0.5))
        wanted = wanted.minimum(ceiling).where(is_closed, ceiling)
        # Where the set's size is what fails, no shorter window helps.
        wanted = wanted.masked_fill(clocks.is_runaway & ~is_closed, 0)
        is_runaway = is_runaway.where(moves, clocks.is_runaway)
        swamping = found.swamping.where(moves, clocks.swamping)
        return Clocks(clocks.now, wanted, ceiling, swamping, is_runaway), moves

    def _turning(self, rate: Tensor, turn: float) -> Tensor:
        """The ticks over which the rate adds up to `turn`, but at most all."""
        return (turn / self._duration / rate).nan_to_num(1.0).clamp(max=1) * TICKS


@torch.no_grad()
def spectral_radius(jacobian: Tensor) -> Tensor:
    """An estimate for each matrix, from the growth of its powers."""
    square = jacobian @ jacobian
    fourth = square @ square
    ratio = (fourth @ fourth).abs().sum((1, 2)) / fourth.abs().sum((1, 2)).clamp(min=1e-300)
    return ratio**0.25
