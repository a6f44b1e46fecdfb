"""Where to split one sample's cover, so that its enclosure nears what real points reach.

All of this only proposes. The enclosure itself comes from `Cover`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.ball_search import lowest_points, pulled_in
from torchnodev.arithmetic.cut_boxes import CutBox, cut_like
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds
from torchnodev.proof.cells import Cells
from torchnodev.proof.cover import Cover, Proposal
from torchnodev.search.splits import best_sides

_ROUNDING = 1e-9  # A width below this share of an output cannot be told from a simulation's error.
_HALVINGS = 3  # Of one cell in one round, if the round has room.


class Aim(NamedTuple):
    """How close to come to what real points reach, and the cells that may be bounded for it."""

    tolerance: float
    each_output: bool  # Or else the sum of the outputs' widths.
    most_cells: float


# From cells, their bounds and an output for each, to a score for each of their sides.
Scorer = Callable[[Box, Bounds, Tensor], Tensor]


class Partition:
    def __init__(self, box: Box, bounds: Bounds, aim: Aim) -> None:
        self.cover, self.aim = Cover(box, bounds), aim
        nothing = torch.full_like(bounds.box.lower[0], math.inf)
        self.reached = Box(nothing, -nothing)
        # Where a real point gives no number, no splitting can give a bound.
        self.is_undefined = torch.zeros_like(nothing, dtype=torch.bool)
        self.bounded = 1  # Cells so far.
        self.unsampled = torch.zeros(1, dtype=torch.long, device=nothing.device)

    def excess(self) -> Tensor:
        """For each output, by what share its enclosure is wider than what real points reach."""
        enclosure = self.cover.enclosure
        width, real = _width(enclosure), _width(self.reached).clamp(min=0)
        size = enclosure.magnitude().nan_to_num(0, 0)
        is_rounding = width <= _ROUNDING * (size + 1e-3 * size.max()) + 1e-100
        if not self.aim.each_output:
            width, real = (part[~self.is_undefined].sum() for part in (width, real))
        return torch.where(is_rounding, 0.0, width / real - 1).nan_to_num(math.inf, math.inf)

    def promising_points(self, most: int) -> Tensor:
        """Of the new cells that hold an extreme: centres, and the corners that the slopes name."""
        overshoots = self._overshoots()[self.unsampled]
        worst, holders = overshoots.max(0)
        ends = worst.argsort(descending=True, stable=True)[:most]
        ends = ends[worst[ends] > 0]
        holders, outputs = self.unsampled[holders[ends]], len(self.is_undefined)
        cells = cut_like(self.cover.cells.take(holders), self.cover.region)
        # Where there are no slopes, multiples of the golden ratio choose other corners each time.
        sides = cells.lower.shape[1]
        places = torch.arange(len(holders) * sides).to(cells.lower).view(-1, sides) + self.bounded
        slopes = (places.square() * 0.6180339887).frac() - 0.5
        if self.cover.bounds.linear is not None:
            own = self.cover.bounds.linear.slopes[holders, :, ends % outputs]
            slopes = own.where(own.abs() > 0, slopes)
        rises = (slopes > 0) == (ends >= outputs)[:, None]
        corners = [cells.upper.where(up, cells.lower) for up in (rises, ~rises)]
        middle, radius = cells.ball()
        if isinstance(cells, CutBox):
            weights = (slopes / radius).where(cells.lower < cells.upper, 0)
            corners = list(lowest_points(cells, torch.stack([weights, -weights], 1)).unbind(1))
        return pulled_in(cells, torch.stack([middle, *corners])).flatten(0, 1).unique(dim=0)

    def note_outputs(self, outputs: Tensor) -> None:
        """Take in the (points, outputs) values of some real points."""
        self.unsampled = self.unsampled[:0]
        if not len(outputs):
            return
        self.is_undefined |= ~outputs.isfinite().all(0)
        outputs = outputs.clamp(*self.cover.enclosure)
        lower, upper = outputs.nan_to_num(math.inf), outputs.nan_to_num(-math.inf)
        self.reached = boxes.hull(self.reached, Box(lower.amin(0), upper.amax(0)))

    def propose(self, score: Scorer, least: int, most: int) -> Proposal | None:
        """Cuts into up to `most` parts of the cells that keep the aim from being met, if any do.

        A call costs much the same for `least` cells as for one, so few cells are halved again.
        """
        worst, ends = self._overshoots().max(1)
        # If both ends are within half the tolerance, the width is within all of it.
        is_due = (worst > self.aim.tolerance / 2) & Cells.of(self.cover.cells).divisible().any(1)
        order = worst.argsort(descending=True, stable=True)
        places = order[is_due[order]][: most // 2]
        if not len(places):
            return None
        cells, rounds = Box(*self.cover.cells.take(places)), 1
        while rounds < _HALVINGS and len(places) * 2 ** (rounds + 1) <= min(least, most):
            rounds += 1
        scores = score(cells, self.cover.bounds.take(places), ends[places] % len(self.is_undefined))
        return self.cover, places, best_sides(cells, scores, rounds)

    def note_split(self, new_cells: int) -> None:
        """The new cells are the cover's last."""
        count = len(self.cover.cells.lower)
        self.bounded += new_cells
        self.unsampled = torch.arange(count - new_cells, count, device=self.unsampled.device)

    def _overshoots(self) -> Tensor:
        """(cells, 2 × outputs): how far lower, then upper bounds pass what real points reach.

        It is a share of the width that they reach, and 0 for an output that needs no more work.
        """
        box, real = self.cover.bounds.box, _width(self.reached).clamp(min=0)
        if not self.aim.each_output:
            real = real[~self.is_undefined].mean().expand_as(real)
        gaps = torch.stack([self.reached.lower - box.lower, box.upper - self.reached.upper], 1)
        is_open = (self.excess() > self.aim.tolerance) & ~self.is_undefined
        shares = (gaps / real.clamp(min=1e-100)).nan_to_num(0, math.inf)
        return shares.where(is_open, 0).flatten(1)


def _width(box: Box) -> Tensor:
    return box.upper - box.lower
