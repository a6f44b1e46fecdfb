"""The step control: how long each cell's next window is.

A window's noise has a part that shorter steps would remove, and an inherent part that they would
not, which comes from the set's own size or from rounding. The first must keep to a budget: a share
of the second, plus a small share of the set's width. A window far over budget is taken again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.bounds.flows.relaxed.ticks import TICKS

_INHERENT_SHARE = 0.15
# Truncation falls with a high power of the step, so it is cheap to remove, and a shearing flow
# magnifies it a thousandfold. It may be this share of the gaps, and of the width over the horizon.
_GAP_SHARE, _TRUNCATION_SHARE = 0.03, 1e-5
# The sweep falls only in proportion to the step. It may be this share of the width.
_SWEEP_SHARE = 0.01
_LARGEST_SWEEP = 0.5  # A wide flow takes more steps than its plan's to stay below this one.
_FEEDBACK = 2.0  # How strongly a step's noise adds to itself, by widening the step's ranges.
_REJECTED = 2.5  # Times the budget.
# Lengths times the Jacobian's spectral radius. Picard's iteration slows down in longer windows.
_LONGEST_WINDOW, _FIRST_STEP, _LONGEST_STEP = 4.5, 0.4, 1.0
_MOSTLY_NOISE = 2.5  # A set this many times as wide as its start explains is mostly noise.


class Review(NamedTuple):
    """A window's noise, as shares of the set's width. One entry a cell."""

    truncation: Tensor
    sweep: Tensor
    inherent: Tensor
    gaps: Tensor  # All that the gaps add, be it noise or polynomial.
    noise_ratio: Tensor  # The set's width, over the part of it that the start set explains.
    rate: Tensor  # About the Jacobian's spectral radius.
    is_above_rounding: Tensor  # Whether the set is wider than rounding would make it.
    finer: Tensor | float = 1.0  # How many times shorter than the plan's finest it may be.


class Lengths(NamedTuple):
    """What the control keeps between windows. One entry a cell, and lengths in ticks."""

    wanted: Tensor  # The next window's length.
    ceiling: Tensor  # Keeps windows below a length at which one failed.
    noise_ratio: Tensor  # As of the last window that held.
    is_diverging: Tensor  # The set is mostly noise, which grows faster than the field turns it.


class Control:
    """The step control of one flow, which is a `portion` of the horizon of all flows."""

    def __init__(
        self,
        duration: float,
        portion: float,
        finest: int,
        steps: int = 1,
        is_curved: bool = False,
        wide_sweep: float | None = None,
    ) -> None:
        """`finest` and `steps` are the plan's. A wide flow gives its plan's `sweep_share` too."""
        self._steps, self._wide_sweep = steps, wide_sweep
        self._duration, self._portion, self._is_curved = duration, portion, is_curved
        self._finest = TICKS / finest / max(portion, 1e-9)

    def start(self, rate: Tensor) -> Lengths:
        """`rate` is about how fast the field turns each cell."""
        wanted = self._turning(rate, min(self._steps * _FIRST_STEP, _LONGEST_WINDOW))
        if self._wide_sweep is not None:  # A wide step costs too much to be taken twice.
            wanted = wanted.clamp(max=self._finest / (1 + 4 * self._wide_sweep))
        ones = torch.ones_like(wanted)
        return Lengths(wanted, 4 * TICKS * ones, ones, ones < 0)

    def _over_budget(self, lengths: Lengths, length: Tensor, found: Review) -> tuple[Tensor, ...]:
        """Truncation and sweep over their budgets, and the least length for the sweep."""
        share, budget = length.double() * (self._portion / TICKS), _INHERENT_SHARE * found.inherent
        if self._is_curved:  # With few inputs, splitting mends a loose cell more cheaply.
            budget = budget * lengths.noise_ratio.clamp(1, 3).square()
        # A step's ranges hold all of its own noise from its start on.
        feedback = _FEEDBACK * found.inherent.square() * found.is_above_rounding / self._steps
        sweep, finest = found.sweep + feedback, torch.full_like(share, self._finest) / found.finer
        budgets = budget + _TRUNCATION_SHARE * share, budget + _SWEEP_SHARE * share
        if self._wide_sweep is not None:  # The inherent noise is large, and grows with any other.
            budgets = budget + _SWEEP_SHARE / 10 * share, self._wide_sweep * share
            least = finest / torch.where(found.noise_ratio < _MOSTLY_NOISE**2, 4, 2)
            finest = (length * _LARGEST_SWEEP * share / found.sweep).fmin(finest).maximum(least)
        return found.truncation / (budgets[0] + _GAP_SHARE * found.gaps), sweep / budgets[1], finest

    def after(
        self,
        lengths: Lengths,
        length: Tensor,
        is_closed: Tensor,
        found: Review,
        is_blurred: Tensor | None,
    ) -> tuple[Lengths, Tensor]:
        """The lengths after a try at a window, and which cells move on past it.

        A window `is_blurred` if only the length of its steps keeps a watch from being proved.
        """
        truncation, sweep, finest = self._over_budget(lengths, length, found)
        is_closed = is_closed & (truncation + sweep).isfinite()

        turn = min(self._steps * _LONGEST_STEP, _LONGEST_WINDOW)
        longest = self._turning(found.rate, turn)
        is_diverging = (found.noise_ratio > _MOSTLY_NOISE) & (
            found.inherent * longest > 0.2 * turn * length
        )
        if self._is_curved:  # A cell that will be split anyway may as well fail soon.
            sweep = sweep.masked_fill(is_diverging, 0.2)
        if is_blurred is not None:
            sweep = sweep.masked_fill(is_blurred, 2 * _REJECTED)
        is_finest = length < (_REJECTED * finest).clamp(max=1.25 * self._finest)
        moves = is_closed & (truncation <= _REJECTED) & ((sweep <= _REJECTED) | is_finest)

        by_sweep = (length * 0.9 * sweep**-0.7).maximum(finest)
        wanted = (length * (0.9 * truncation**-0.25).clamp(0.1, 4)).minimum(by_sweep)
        wanted = wanted.maximum(length / 10).minimum(longest.maximum(length / 4))
        ceiling = (lengths.ceiling * 1.4).where(moves, length * torch.where(is_closed, 0.7, 0.5))
        wanted = wanted.minimum(ceiling).where(is_closed, ceiling)
        # Where the set's size is what fails, no shorter window helps.
        wanted = wanted.masked_fill(lengths.is_diverging & ~is_closed, 0)
        is_diverging = is_diverging.where(moves, lengths.is_diverging)
        noise_ratio = found.noise_ratio.where(moves, lengths.noise_ratio)
        return Lengths(wanted, ceiling, noise_ratio, is_diverging), moves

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
