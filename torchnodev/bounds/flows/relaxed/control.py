"""The step control: how long each cell's next window is. Nothing here bears on soundness.

A window's noise has a part that shorter steps would remove, and an inherent part that they would
not, which comes from the set's own size or from rounding. The first must keep to a budget: a share
of the second, plus a small share of the set's width. A window far over budget is taken again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.bounds.flows.relaxed.plan import Plan
from torchnodev.bounds.flows.relaxed.window import Window

TICKS = 2**44  # Of a whole flow. Clocks count whole ticks, so that windows tile the span exactly.

_INHERENT_SHARE = 0.15
# Truncation falls with a high power of the step, so it is cheap to remove, and a shearing flow
# magnifies it a thousandfold. It may be this share of the gaps, and of the width over the horizon.
_GAP_SHARE, _TRUNCATION_SHARE = 0.03, 1e-5
# The sweep falls only in proportion to the step. It may be this share of the width.
_SWEEP_SHARE = 0.01
_FEEDBACK = 2.0
_REJECTED = 2.5  # Times the budget.
# Lengths times the Jacobian's spectral radius. Picard's iteration slows down in longer windows.
_LONGEST_WINDOW, _FIRST_STEP, _LONGEST_STEP = 4.5, 0.4, 1.0
_SWAMPED = 2.5  # A set this many times as wide as its start explains is mostly noise.
MOST_WINDOWS = 8192


class Review(NamedTuple):
    """A window's noise, as shares of the set's width. One entry a cell."""

    truncation: Tensor
    sweep: Tensor
    inherent: Tensor
    gaps: Tensor  # All that the gaps add, be it noise or polynomial.
    swamping: Tensor  # The set's width, over the part of it that the start set explains.
    blame: Tensor  # (cells, inputs): each input's share in the noise.


@torch.no_grad()
def review(window: Window) -> Review:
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
    # A step's ranges hold all of its own noise from its start on.
    sweep = (
        sweep + _FEEDBACK * inherent * (hull[last].sum((1, 2)) > floor) * inherent / window.steps
    )

    explained = window.within.state.generators[last].abs().sum((1, 2))
    explained = explained + floor
    feeds = by_unit(window.slopes[..., field.readings :].abs())
    blame = window.by_step(feeds @ (harm * forcing.remainder).mT).sum(0)[..., 0]
    return Review(truncation, sweep, inherent, gaps, hull[last].sum((1, 2)) / explained, blame)


class Clocks(NamedTuple):
    """One entry a cell. Lengths are in ticks."""

    now: Tensor
    wanted: Tensor  # The next window's length.
    ceiling: Tensor  # Keeps windows below a length at which one failed.
    swamping: Tensor  # As of the last window that held.
    is_runaway: Tensor  # Noise swamps the set, and grows faster than the field turns it.

    def length(self) -> Tensor:
        """A whole length near the wanted one, such that equal windows fill what is left."""
        left = TICKS - self.now
        windows = (left / self.wanted.clamp(min=1) - 0.1).ceil().clamp(min=1).long()
        return (left + windows - 1) // windows

    def have_stopped(self, tries: int) -> Tensor:
        """At the end, or without hope of getting there.

        Windows that shrink against the time gone by mean a blow-up. Many short ones mean a field
        that is too stiff for its horizon.
        """
        can_finish = self.now.double() * MOST_WINDOWS >= float(TICKS * (tries - 256))
        return (self.now == TICKS) | ~(can_finish & (self.wanted > self.now.double() / 2**22 + 1))


class Control:
    """The step control of one flow, which is a `portion` of the horizon of all flows."""

    def __init__(self, plan: Plan, duration: float, portion: float) -> None:
        self._steps, self._duration, self._portion = plan.steps, duration, portion
        self._finest = TICKS / plan.finest / max(portion, 1e-9)

    def start(self, jacobian: Tensor) -> Clocks:
        wanted = self._turning(jacobian, min(self._steps * _FIRST_STEP, _LONGEST_WINDOW))
        now = torch.zeros_like(wanted, dtype=torch.long)
        return Clocks(
            now, wanted, torch.full_like(wanted, 4 * TICKS), torch.ones_like(wanted), now > 0
        )

    def after(
        self,
        clocks: Clocks,
        length: Tensor,
        window: Window,
        found: Review,
        is_blurred: Tensor | None,
    ) -> tuple[Clocks, Tensor]:
        """The clocks after a try at a window, and which cells move on past it.

        A window `is_blurred` if only the length of its steps keeps a watch from being proved.
        """
        share, budget = length.double() * (self._portion / TICKS), _INHERENT_SHARE * found.inherent
        if window.monomials.count:  # With few inputs, splitting mends a loose cell more cheaply.
            budget = budget * clocks.swamping.clamp(1, 3).square()
        truncation = found.truncation / (
            budget + _GAP_SHARE * found.gaps + _TRUNCATION_SHARE * share
        )
        sweep = found.sweep / (budget + _SWEEP_SHARE * share)
        is_closed = window.is_closed & (truncation + sweep).isfinite()

        turn = min(self._steps * _LONGEST_STEP, _LONGEST_WINDOW)
        longest = self._turning(window.linear.jacobian[-window.cells :], turn)
        is_runaway = (found.swamping > _SWAMPED) & (found.inherent * longest > 0.2 * turn * length)
        sweep = sweep.masked_fill(is_runaway, 0.2)
        if is_blurred is not None:
            sweep = sweep.masked_fill(is_blurred, 2 * _REJECTED)
        is_finest = length < 1.25 * self._finest
        moves = is_closed & (truncation <= _REJECTED) & ((sweep <= _REJECTED) | is_finest)

        by_sweep = (length * 0.9 * sweep**-0.7).clamp(min=self._finest)
        wanted = (length * (0.9 * truncation**-0.25).clamp(0.1, 4)).minimum(by_sweep)
        wanted = wanted.maximum(length / 10).minimum(longest.maximum(length / 4))
        ceiling = (clocks.ceiling * 1.4).where(moves, length * torch.where(is_closed, 0.7, 0.5))
        wanted = wanted.minimum(ceiling).where(is_closed, ceiling)
        # Where the set's size is what fails, no shorter window helps.
        wanted = wanted.masked_fill(clocks.is_runaway & ~is_closed, 0)
        is_runaway = is_runaway.where(moves, clocks.is_runaway)
        swamping = found.swamping.where(moves, clocks.swamping)
        return Clocks(clocks.now + length * moves, wanted, ceiling, swamping, is_runaway), moves

    @torch.no_grad()
    def _turning(self, jacobian: Tensor, turn: float) -> Tensor:
        """The ticks over which the spectral radius adds up to `turn`, but at most all."""
        square = jacobian @ jacobian
        fourth = square @ square
        ratio = (fourth @ fourth).abs().sum((1, 2)) / fourth.abs().sum((1, 2)).clamp(min=1e-300)
        return (turn / self._duration / ratio**0.25).nan_to_num(1.0).clamp(max=1) * TICKS
