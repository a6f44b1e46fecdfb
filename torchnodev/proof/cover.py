"""Cells that cover a region, with bounds on the output over each. `reach` returns their hull."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.cut_boxes import CutBox, NormBalls, cut_like
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds, Method, concatenate
from torchnodev.deadline import Deadline
from torchnodev.proof.cells import Cells


class Cover:
    """It starts as the whole region with a method's bounds on that, and only `split` changes it."""

    def __init__(self, region: Box, bounds: Bounds) -> None:
        self.region, self.cells, self.bounds = region, region, _with_infinities(bounds)

    @property
    def enclosure(self) -> Box:
        return Box(self.bounds.box.lower.amin(0), self.bounds.box.upper.amax(0))

    def _replace(self, parts: Box, parents: Tensor, bounds: Bounds) -> None:
        """Put the parts last, and drop their parents. A parent's bound holds for its parts too."""
        bounds = _with_infinities(bounds)
        box = boxes.intersect(bounds.box, self.bounds.box.take(parents))
        kept = torch.ones_like(self.cells.lower[:, 0], dtype=torch.bool)
        kept[parents] = False
        both = [self.bounds.take(kept), bounds._replace(box=box)]
        if any(part.linear is None for part in both):
            both = [Bounds(part.box) for part in both]
        self.cells = boxes.concatenate([self.cells.take(kept), parts])
        self.bounds = concatenate(both)


# A cover, the places of the cells to cut, and their sides as for `Cells.cut`.
Proposal = tuple[Cover, Tensor, Tensor]


def split(proposals: Sequence[Proposal], method: Method, deadline: Deadline) -> list[int]:
    """Cut cells of several covers, and bound all parts in one call. Gives each one's new cells."""
    cuts = []
    for cover, places, sides in proposals:
        parts, parents = Cells.of(cover.cells.take(places)).cut(sides, cover.region)
        cuts.append((cover, cut_like(parts.box, cover.region), places[parents]))
    bounds = method.bound(_concatenated([parts for _, parts, _ in cuts]), deadline)
    counts = [len(parents) for _, _, parents in cuts]
    owned = torch.arange(sum(counts), device=bounds.box.lower.device).split(counts)
    for (cover, box, parents), own in zip(cuts, owned, strict=True):
        cover._replace(box, parents, bounds.take(own))
    return counts


def _concatenated(parts: list[Box]) -> Box:
    """Each cell keeps its own balls. The samples of one batch have balls of the same orders."""
    box, balls = boxes.concatenate(parts), [p.balls for p in parts if isinstance(p, CutBox)]
    if not balls:
        return box
    centres, owners, radii, orders = zip(*balls, strict=True)
    return CutBox.of(
        box, NormBalls(torch.cat(centres), torch.cat(owners), torch.cat(radii), orders[0])
    )


def _with_infinities(bounds: Bounds) -> Bounds:
    """NaN as an infinite bound, which a hull keeps and an intersection improves on."""
    lower, upper = bounds.box
    unknown = lower.isnan() | upper.isnan()
    box = Box(lower.masked_fill(unknown, -math.inf), upper.masked_fill(unknown, math.inf))
    return Bounds(box, bounds.linear)
