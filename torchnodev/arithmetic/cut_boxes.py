"""Boxes that are cut down to balls of the 1-, 2- or ∞-norm.

A `CutBox` is a `Box`, and code that knows nothing of balls takes it for the whole box. That is
sound for a bound, and only looser. The functions here take plain boxes too.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.rounding import TINY, Box, add_down, add_up, gamma, round_up


class NormBalls(NamedTuple):
    """For each cell some balls, each in entries of its own."""

    centre: Tensor  # (cells, size)
    owner: Tensor  # (cells, size): the number of each entry's ball, or −1.
    radius: Tensor  # (cells, balls)
    orders: tuple[float, ...]  # Each ball's p.

    def take(self, index: Tensor | slice | int) -> "NormBalls":
        return NormBalls(self.centre[index], self.owner[index], self.radius[index], self.orders)

    def each(self) -> Iterator[tuple[Tensor, Tensor, float]]:
        """Each ball's (cells, size) mask, its (cells, 1) radius and its order."""
        for number, order in enumerate(self.orders):
            yield self.owner == number, self.radius[:, number, None], order


class CutBox(Box):
    """The points of each row of a (cells, size) box that lie in all its balls."""

    balls: NormBalls

    @classmethod
    def of(cls, box: Box, balls: NormBalls) -> "CutBox":
        cut = cls(*box)
        cut.balls = balls
        return cut

    def take(self, index: Tensor | slice | int) -> "CutBox":
        return CutBox.of(super().take(index), self.balls.take(index))

    def chunks(self, rows: int) -> list[Box]:
        return [self.take(slice(row, row + rows)) for row in range(0, len(self.lower) or 1, rows)]

    def gathered(self, cells: Tensor, entries: Tensor) -> "CutBox":
        """Its projection on (rows, count) distinct entries of some cells. −1 is padding."""
        own, (centre, owner, radius, orders) = (cells[:, None], entries), self.balls
        owner = owner[own].masked_fill(entries < 0, -1)
        balls = NormBalls(centre[own], owner, radius[cells], orders)
        return CutBox.of(Box(self.lower[own], self.upper[own]), balls)

    def lowest(
        self, weights: Tensor, shares: Tensor, origin: Tensor | float = 0.0, rounding: float = 0.0
    ) -> Tensor:
        """(cells, rows) lower bounds on the forms weights · (x − origin).

        With d = x − centre and any b, Hölder's inequality gives w · d ≥ (w − b) · d − r ‖b‖, in the
        dual norm. The first term is bounded over the box. The best b makes this exact.

        `weights` are (cells or 1, rows, size), and the `shares` b may be anything. The bound is
        lowered by `rounding` times the size of its terms.
        """
        centre = self.balls.centre
        below, above = add_down(self.lower, -centre)[:, None], add_up(self.upper, -centre)[:, None]
        spread, rest = weights.new_zeros(()), weights
        for mask, radius, order in self.balls.each():
            if order < math.inf:
                own, dual = shares * mask[:, None], 2 if order == 2 else math.inf
                spread, rest = spread + radius * _norm_up(own, dual), rest - own
        shift = (centre - origin)[..., None]
        corner = torch.minimum(rest * below, rest * above).sum(-1)
        size = rest.abs() @ torch.maximum(-below, above).mT + weights.abs() @ shift.abs()
        # A term is summed over the entries or the balls, and meets at most 8 other operations.
        terms = weights.shape[-1] + len(self.balls.orders) + 8
        error = round_up((size[..., 0] + spread) * (gamma(terms) + rounding), terms)
        # After an overflow the error is infinite too, which leaves −∞ or NaN.
        return corner - spread + (weights @ shift)[..., 0] - error


def cut_like(box: Box, other: Box | None) -> Box:
    """The box cut to the balls of another, which has as many rows or one, and no more entries."""
    if not isinstance(other, CutBox):
        return box
    (centre, owner, radius, orders), (rows, size) = other.balls, box.lower.shape
    if further := size - centre.shape[1]:
        centre, owner = pad(centre, (0, further)), pad(owner, (0, further), value=-1)
    centre, owner, radius = (part.expand(rows, -1) for part in (centre, owner, radius))
    return CutBox.of(box, NormBalls(centre, owner, radius, orders))


def is_empty(cells: Box) -> Tensor:
    """For each cell, whether it surely misses one of its balls."""
    misses = torch.zeros_like(cells.lower[:, 0], dtype=torch.bool)
    if isinstance(cells, CutBox):
        gaps = cells.balls.centre.clamp(*cells) - cells.balls.centre
        for mask, radius, order in cells.balls.each():
            # The root of TINY covers squares that underflow.
            distance = norm(gaps * mask, order) * (1 - gamma(gaps.shape[1] + 8))
            misses |= (distance > radius[:, 0] + math.sqrt(TINY)) & distance.isfinite()
    return misses


def in_balls(cells: Box, points: Tensor) -> Tensor:
    """Whether each of some (..., cells, size) points surely lies in its cell's balls."""
    inside = torch.ones_like(points[..., 0], dtype=torch.bool)
    if isinstance(cells, CutBox):
        points, centre = points.double(), cells.balls.centre
        gaps = torch.maximum(add_up(points, -centre), add_up(centre, -points))
        for mask, radius, order in cells.balls.each():
            own = gaps * mask
            inside &= (_norm_up(own, order) <= radius[:, 0]) | (own == 0).all(-1)
    return inside


def norm(values: Tensor, order: float) -> Tensor:
    if order == 2:
        return values.square().sum(-1).sqrt()
    return values.abs().sum(-1) if order == 1 else values.abs().amax(-1)


def _norm_up(values: Tensor, order: float) -> Tensor:
    if order == 2:
        return round_up(round_up(values.square().sum(-1), values.shape[-1] + 1).sqrt(), 1)
    return round_up(norm(values, 1), values.shape[-1]) if order == 1 else norm(values, order)
