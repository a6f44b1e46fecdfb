"""One sample's box cut into cells, with bounds on each and the outputs that real points reach.

The enclosure is the hull of the cells' bounds, and the cells cover the inputs at every moment.
All else here only chooses what to split, and is trusted with nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.cut_boxes import CutBox, cut_like, is_empty, pulled_in
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds, concatenate
from torchnodev.search.refining.cells import Cells, gather

_ROUNDING = 1e-9  # A width below this share of an output cannot be told from a simulation's error.
_HALVINGS = 3  # Of one cell in one round, if the round has room.


class Aim(NamedTuple):
    """How close to come to what real points reach, and the cells that may be bounded for it."""

    tolerance: float
    each_output: bool  # Or else the sum of the outputs' widths.
    most_cells: float


class Split(NamedTuple):
    """Parts that cover some cells of a partition, and the cell that each is a part of."""

    parts: Box
    parents: Tensor


# From cells, their bounds and an output for each, to a score for each of their sides.
Scorer = Callable[[Box, Bounds, Tensor], Tensor]


class Partition:
    def __init__(self, box: Box, bounds: Bounds, aim: Aim) -> None:
        self.cells, self.bounds, self.aim = box, _with_infinities(bounds), aim
        self._whole = box
        nothing = torch.full_like(bounds.box.lower[0], math.inf)
        self.reached = Box(nothing, -nothing)
        # Where a real point gives no number, no splitting can give a bound.
        self.is_undefined = torch.zeros_like(nothing, dtype=torch.bool)
        self.bounded = 1  # Cells so far.
        self.unsampled = torch.zeros(1, dtype=torch.long, device=nothing.device)

    @property
    def enclosure(self) -> Box:
        return Box(self.bounds.box.lower.amin(0), self.bounds.box.upper.amax(0))

    def excess(self) -> Tensor:
        """For each output, by what share its enclosure is wider than what real points reach."""
        enclosure = self.enclosure
        width, real = _width(enclosure), _width(self.reached).clamp(min=0)
        size = enclosure.magnitude().nan_to_num(0, 0)
        is_rounding = width <= _ROUNDING * (size + 1e-3 * size.max()) + 1e-100
        if not self.aim.each_output:
            width, real = (part[~self.is_undefined].sum() for part in (width, real))
        return torch.where(is_rounding, 0.0, width / real - 1).nan_to_num(math.inf, math.inf)

    def promising_points(self, most: int) -> Tensor:
        """Of the new cells that hold an extreme: centres, and the corners that the slopes name."""
        overshoots = self._overshoots()[self.unsampled]
        worst, rows = overshoots.max(0)
        ends = worst.argsort(descending=True, stable=True)[:most]
        ends = ends[worst[ends] > 0]
        rows, outputs = self.unsampled[rows[ends]], len(self.is_undefined)
        cells = cut_like(self.cells.take(rows), self._whole)
        # Where there are no slopes, multiples of the golden ratio choose other corners each time.
        sides = cells.lower.shape[1]
        places = torch.arange(len(rows) * sides).to(cells.lower).view(-1, sides) + self.bounded
        slopes = (places.square() * 0.6180339887).frac() - 0.5
        if self.bounds.linear is not None:
            own = self.bounds.linear.slopes[rows, :, ends % outputs]
            slopes = own.where(own.abs() > 0, slopes)
        rises = (slopes > 0) == (ends >= outputs)[:, None]
        corners = [cells.upper.where(up, cells.lower) for up in (rises, ~rises)]
        middle, radius = cells.ball()
        if isinstance(cells, CutBox):
            weights = (slopes / radius).where(cells.lower < cells.upper, 0)
            corners = list(cells.lowest_points(torch.stack([weights, -weights], 1)).unbind(1))
        return pulled_in(cells, torch.stack([middle, *corners])).flatten(0, 1).unique(dim=0)

    def note_outputs(self, outputs: Tensor) -> None:
        """Take in the (points, outputs) values of some real points."""
        self.unsampled = self.unsampled[:0]
        if not len(outputs):
            return
        self.is_undefined |= ~outputs.isfinite().all(0)
        outputs = outputs.clamp(*self.enclosure)
        lower, upper = outputs.nan_to_num(math.inf), outputs.nan_to_num(-math.inf)
        self.reached = boxes.hull(self.reached, Box(lower.amin(0), upper.amax(0)))

    def split(self, score: Scorer, least: int, most: int) -> Split | None:
        """Up to `most` parts of the cells that keep the aim from being met, if there are any.

        A call costs much the same for `least` cells as for one, so few cells are halved again.
        """
        whole = Cells(*self.cells, *self.cells.lower.new_zeros(2, len(self.cells.lower)))
        worst, ends = self._overshoots().max(1)
        # If both ends are within half the tolerance, the width is within all of it.
        is_due = (worst > self.aim.tolerance / 2) & whole.divisible().any(1)
        rows = worst.argsort(descending=True, stable=True)
        parents = rows[is_due[rows]][: most // 2]
        if not len(parents):
            return None
        parts, outputs = whole.take(parents), ends[parents] % len(self.is_undefined)
        scores = score(parts.box, self.bounds.take(parents), outputs)
        for _ in range(_HALVINGS):
            can = parts.divisible().any(1)
            sides = parts.take(can).best_sides(scores[can])
            parts = gather([parts.take(~can), parts.take(can).bisect(sides)])
            halved = scores[can] / (1 + torch.nn.functional.one_hot(sides, scores.shape[1]))
            scores = torch.cat([scores[~can], halved, halved])
            parents = torch.cat([parents[~can], parents[can], parents[can]])
            if 2 * parts.number > min(least, most):
                break
        meets = ~is_empty(cut_like(parts.box, self._whole))
        return Split(parts.box.take(meets), parents[meets])

    def replace(self, split: Split, bounds: Bounds) -> None:
        """Put the parts in their parents' place. A parent's bound holds for its parts too."""
        bounds = _with_infinities(bounds)
        box = boxes.intersect(bounds.box, self.bounds.box.take(split.parents))
        kept = torch.ones_like(self.cells.lower[:, 0], dtype=torch.bool)
        kept[split.parents] = False
        parts = [self.bounds.take(kept), bounds._replace(box=box)]
        if any(part.linear is None for part in parts):
            parts = [Bounds(part.box) for part in parts]
        self.cells = boxes.concatenate([self.cells.take(kept), split.parts])
        self.bounds = concatenate(parts)
        self.bounded += len(split.parents)
        self.unsampled = int(kept.sum()) + torch.arange(len(split.parents), device=kept.device)

    def _overshoots(self) -> Tensor:
        """(cells, 2 × outputs): how far lower, then upper bounds pass what real points reach.

        It is a share of the width that they reach, and 0 for an output that needs no more work.
        """
        box, real = self.bounds.box, _width(self.reached).clamp(min=0)
        if not self.aim.each_output:
            real = real[~self.is_undefined].mean().expand_as(real)
        gaps = torch.stack([self.reached.lower - box.lower, box.upper - self.reached.upper], 1)
        is_open = (self.excess() > self.aim.tolerance) & ~self.is_undefined
        shares = (gaps / real.clamp(min=1e-100)).nan_to_num(0, math.inf)
        return shares.where(is_open, 0).flatten(1)


def _with_infinities(bounds: Bounds) -> Bounds:
    lower, upper = bounds.box
    unknown = lower.isnan() | upper.isnan()
    box = Box(lower.masked_fill(unknown, -math.inf), upper.masked_fill(unknown, math.inf))
    return Bounds(box, bounds.linear)


def _width(box: Box) -> Tensor:
    return box.upper - box.lower
