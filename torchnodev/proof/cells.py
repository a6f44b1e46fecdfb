"""Parts of an input region: how they are cut, and whether some parts make up the whole.

A region is one (1, input size) box, which may be cut to balls. A cell is a box, and stands for
those of its points that lie in the region's balls.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import cut_like, is_empty
from torchnodev.arithmetic.rounding import Box


class Cells(NamedTuple):
    """Each cell's corners, its share of the region, and a lower bound on its margin.

    The shares serve reports and heuristics. No proof rests on them.
    """

    lower: Tensor
    upper: Tensor
    share: Tensor
    margin: Tensor

    @classmethod
    def of(cls, box: Box) -> "Cells":
        """Each box as a whole region, of which nothing is known yet."""
        share = box.lower.new_ones(len(box.lower))
        return cls(box.lower, box.upper, share, -torch.inf * share)

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper)

    @property
    def number(self) -> int:
        return len(self.share)

    @property
    def middle(self) -> Tensor:
        return torch.lerp(self.lower, self.upper, 0.5)

    def take(self, places: Tensor | slice) -> "Cells":
        return Cells(*(part[places] for part in self))

    def divisible(self) -> Tensor:
        """The sides that have a float strictly between their ends."""
        middle = self.middle
        return (self.lower < middle) & (middle < self.upper)

    def can_halve(self, sides: Tensor) -> Tensor:
        """Whether each cell has the side that is proposed for it, and that side is divisible."""
        return (self._mask(sides) & self.divisible()).any(1)

    def cut(self, sides: Tensor, region: Box) -> tuple["Cells", Tensor]:
        """Parts that cover the cells, and the place of the cell that each part is from.

        `sides` is (cells, rounds). Each round halves the parts of a cell across its next side.
        A part that cannot be halved there stays whole, so no proposal can lose a point.
        """
        parts, parents = self, torch.arange(self.number, device=sides.device)
        for proposed in sides.T:
            can = parts.can_halve(proposed[parents])
            halves = parts.take(can)._halves(proposed[parents[can]])
            # A half that surely misses a ball holds no input, and the other one gets its share.
            misses = is_empty(cut_like(halves.box, region))
            halves = halves._replace(share=halves.share * (1 + misses.roll(halves.number // 2)))
            parts = gather([parts.take(~can), halves.take(~misses)])
            parents = torch.cat([parents[~can], parents[can].repeat(2)[~misses]])
        return parts, parents

    def _halves(self, sides: Tensor) -> "Cells":
        """The lower halves, then the upper ones. Both hold the cut, so they cover their cell."""
        is_cut, middle, share = self._mask(sides), self.middle, self.share / 2
        below = Cells(self.lower, middle.where(is_cut, self.upper), share, self.margin)
        above = Cells(middle.where(is_cut, self.lower), self.upper, share, self.margin)
        return gather([below, above])

    def _mask(self, sides: Tensor) -> Tensor:
        return torch.arange(self.lower.shape[1], device=sides.device) == sides[:, None]


def gather(parts: Sequence[Cells]) -> Cells:
    return Cells(*(torch.cat(column) for column in zip(*parts, strict=True)))


def tiling(boxes: Box, region: Box) -> Cells | None:
    """Stored boxes as cells, or None unless halving the region gives exactly these boxes.

    That shows that they cover it, where a sum of volumes would miss a sliver or an overlap.
    """
    lowers, uppers = (end.numpy(force=True) for end in boxes)
    shares = np.zeros(len(lowers))
    start, end = (side[0].numpy(force=True) for side in region)
    # The parts of the region that are still to be matched, each with the boxes that must tile it.
    parts = [(start, end, np.arange(len(lowers)), 1.0)]
    while parts:
        lower, upper, own, share = parts.pop()
        if len(own) == 1 and (lowers[own] == lower).all() and (uppers[own] == upper).all():
            shares[own] = share
            continue
        middle = upper - (upper - lower) / 2  # As `Cells.middle` rounds it.
        below, above = uppers[own] <= middle, lowers[own] >= middle
        cuts = (below != above).all(0) & below.any(0) & above.any(0)
        cuts &= (lower < middle) & (middle < upper)
        if cuts.any():
            side = cuts.argmax()
            is_cut = np.arange(len(middle)) == side
            parts.append((lower, np.where(is_cut, middle, upper), own[below[:, side]], share / 2))
            parts.append((np.where(is_cut, middle, lower), upper, own[above[:, side]], share / 2))
        elif half := _only_half(lower, upper, np.stack([below.all(0), above.all(0)]), region):
            parts.append((half.lower.numpy(force=True), half.upper.numpy(force=True), own, share))
        else:
            return None
    return Cells.of(boxes)._replace(share=torch.from_numpy(shares).to(boxes.lower.device))


def _only_half(lower: np.ndarray, upper: np.ndarray, holds: np.ndarray, region: Box) -> Box | None:
    """A half of a part that holds all its boxes, if the other half misses a ball.

    `holds` says that of the lower and of the upper half across each side.
    """
    part = Cells.of(Box(*(region.lower.new_tensor(end[None]) for end in (lower, upper))))
    for kept, side in np.argwhere(holds & part.divisible().numpy(force=True)).tolist():
        halves = part._halves(torch.tensor([side], device=part.lower.device)).box
        if is_empty(cut_like(halves, region))[1 - kept]:
            return halves.take(kept)
    return None
