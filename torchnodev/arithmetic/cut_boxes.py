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

_NEWTON_STEPS = 8


class Balls(NamedTuple):
    """For each cell some balls, each in entries of its own."""

    centre: Tensor  # (cells, size)
    owner: Tensor  # (cells, size): the number of each entry's ball, or −1.
    radius: Tensor  # (cells, balls)
    orders: tuple[float, ...]  # Each ball's p.

    def take(self, index: Tensor | slice | int) -> "Balls":
        return Balls(self.centre[index], self.owner[index], self.radius[index], self.orders)

    def each(self) -> Iterator[tuple[Tensor, Tensor, float]]:
        """Each ball's (cells, size) mask, its (cells, 1) radius and its order."""
        for number, order in enumerate(self.orders):
            yield self.owner == number, self.radius[:, number, None], order


class CutBox(Box):
    """The points of each row of a (cells, size) box that lie in all its balls."""

    balls: Balls

    @classmethod
    def of(cls, box: Box, balls: Balls) -> "CutBox":
        cut = cls(*box)
        cut.balls = balls
        return cut

    def take(self, index: Tensor | slice | int) -> "CutBox":
        return CutBox.of(super().take(index), self.balls.take(index))

    def chunks(self, rows: int) -> list[Box]:
        return [self.take(slice(row, row + rows)) for row in range(0, len(self.lower) or 1, rows)]

    def gathered(self, cells: Tensor, entries: Tensor) -> "CutBox":
        """Its shadow on some (rows, count) distinct entries of some cells. An entry −1 is void."""
        own, (centre, owner, radius, orders) = (cells[:, None], entries), self.balls
        balls = Balls(centre[own], owner[own].masked_fill(entries < 0, -1), radius[cells], orders)
        return CutBox.of(Box(self.lower[own], self.upper[own]), balls)

    def lowest(self, weights: Tensor, origin: Tensor | float = 0.0, slack: float = 0.0) -> Tensor:
        """(cells, rows) lower bounds on the forms weights · (x − origin).

        With d = x − centre and any b, Hölder's inequality gives w · d ≥ (w − b) · d − r ‖b‖, in the
        dual norm. The first term is bounded over the box. The best b makes this exact.

        `weights` are (cells or 1, rows, size). The bound is lowered by `slack` times its terms.
        """
        below, above = (end[:, None] for end in self._offsets())
        with torch.no_grad():
            _, shares = self._optimum(weights, below, above)
        spread = weights.new_zeros(())
        for mask, radius, order in self.balls.each():
            if order < math.inf:
                dual = 2 if order == 2 else math.inf
                spread = spread + radius * _norm_up(shares * mask[:, None], dual)
        rest, shift = weights - shares, (self.balls.centre - origin)[..., None]
        corner = torch.minimum(rest * below, rest * above).sum(-1)
        size = rest.abs() @ torch.maximum(-below, above).mT + weights.abs() @ shift.abs()
        terms = weights.shape[-1] + len(self.balls.orders) + 8
        error = round_up((size[..., 0] + spread) * (gamma(terms) + slack), terms)
        # After an overflow the error is infinite too, which leaves −∞ or NaN.
        return corner - spread + (weights @ shift)[..., 0] - error

    def lowest_points(self, weights: Tensor) -> Tensor:
        """(cells, rows, size): about where those forms are least."""
        below, above = (end[:, None] - self.balls.centre[:, None] for end in self)
        return self.balls.centre[:, None] + self._optimum(weights, below, above)[0]

    def to(self, dtype: torch.dtype) -> "CutBox":
        """For a search in another dtype. The cast's rounding is not enclosed."""
        centre, owner, radius, orders = self.balls
        balls = Balls(centre.to(dtype), owner, radius.to(dtype), orders)
        return CutBox.of(Box(self.lower.to(dtype), self.upper.to(dtype)), balls)

    def _offsets(self) -> Box:
        return Box(add_down(self.lower, -self.balls.centre), add_up(self.upper, -self.balls.centre))

    def _optimum(self, weights: Tensor, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor]:
        """About the best d and b of `lowest`. They are trusted with nothing."""
        offsets, shares = None, None
        for mask, radius, order in self.balls.each():
            if order == math.inf:
                continue
            solve, mask = _round_optimum if order == 2 else _pointed_optimum, mask[:, None]
            is_all = bool(mask.all())
            ends = (below, above) if is_all else (below * mask, above * mask)
            own, share = solve(weights if is_all else weights * mask, *ends, radius[:, None])
            if is_all:
                return own, share
            offsets = own.where(
                mask, below.where(weights > 0, above) if offsets is None else offsets
            )
            shares = share.where(mask, 0.0 if shares is None else shares)
        if offsets is None or shares is None:
            offsets = below.where(weights > 0, above)
            return offsets, torch.zeros_like(offsets)
        return offsets, shares


def _round_optimum(
    weights: Tensor, below: Tensor, above: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """In the 2-norm d is −s w, clamped to the box, for the step s at which it leaves the ball.

    ‖d‖² is piecewise linear in s², which is what Newton's method solves for.
    """
    least = math.sqrt(torch.finfo(weights.dtype).tiny)
    step = radius / weights.norm(dim=-1, keepdim=True).clamp(min=least)
    free = -step * weights
    offsets = free.clamp(below, above)
    for _ in range(_NEWTON_STEPS):
        squares = offsets.square()
        moving = squares.where(offsets == free, 0).sum(-1, keepdim=True)
        missing = radius.square() - squares.sum(-1, keepdim=True)
        is_done = ~(missing.abs() > 1e-4 * radius.square())
        if is_done.all():
            break
        factor = (1 + missing / moving).clamp(1 / 4, 64).sqrt()
        step = step.where(is_done, step * factor)
        free = -step * weights
        offsets = free.clamp(below, above)
    return offsets, (-offsets / step).nan_to_num(0, 0, 0)


def _pointed_optimum(
    weights: Tensor, below: Tensor, above: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """In the 1-norm the radius is spent on the largest weights first, each up to the box's side."""
    nearest = torch.zeros_like(below).clamp(below, above)
    moves = below.where(weights > 0, above) - nearest
    prices, order = weights.abs().expand_as(moves).sort(dim=-1, descending=True)
    wanted = moves.abs().gather(-1, order)
    left = radius - nearest.abs().sum(-1, keepdim=True) - wanted.cumsum(-1)
    price = prices.where(left <= 0, 0).amax(-1, keepdim=True)
    spent = (left + wanted).clamp(min=0).minimum(wanted)
    offsets = nearest + moves.sign() * torch.empty_like(spent).scatter_(-1, order, spent)
    return offsets, weights.clamp(-price, price).where(nearest == 0, -price * nearest.sign())


def cut_like(box: Box, other: Box | None) -> Box:
    """The box cut to the balls of another, which has as many rows or one, and no more entries."""
    if not isinstance(other, CutBox):
        return box
    (centre, owner, radius, orders), (rows, size) = other.balls, box.lower.shape
    if further := size - centre.shape[1]:
        centre, owner = pad(centre, (0, further)), pad(owner, (0, further), value=-1)
    centre, owner, radius = (part.expand(rows, -1) for part in (centre, owner, radius))
    return CutBox.of(box, Balls(centre, owner, radius, orders))


def is_empty(cells: Box) -> Tensor:
    """For each cell, whether it surely misses one of its balls."""
    misses = torch.zeros_like(cells.lower[:, 0], dtype=torch.bool)
    if isinstance(cells, CutBox):
        gaps = cells.balls.centre.clamp(*cells) - cells.balls.centre
        for mask, radius, order in cells.balls.each():
            distance = _norm(gaps * mask, order) * (1 - gamma(gaps.shape[1] + 8))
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


def pulled_in(cells: Box, points: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Some (..., cells, size) points of the boxes, moved into the balls and staying in the boxes.

    They keep clear of the boundary by what a cast to `dtype` can move them.
    """
    if not isinstance(cells, CutBox):
        return points
    centre = cells.balls.centre
    nearest = centre.clamp(*cells)
    for mask, radius, order in cells.balls.each():
        rounding = torch.finfo(dtype).eps * _norm(cells.magnitude() * mask, order)
        limit = radius[:, 0] * (1 - 4 * gamma(points.shape[-1] + 8)) - 2 * rounding
        # A norm is convex, so on the way it is at most what interpolates between these two.
        near, far = (_norm((end - centre) * mask, order) for end in (nearest, points))
        share = ((limit - near) / (far - near)).nan_to_num(0).clamp(0, 1).where(far > limit, 1)
        points = torch.lerp(nearest, points, share[..., None]).where(mask, points)
    return points


def stepped_down(cells: Box, points: Tensor, slopes: Tensor, share: Tensor | float) -> Tensor:
    """Points moved against their slopes by a share of their cells' width, within the cells.

    In a box that is a signed gradient step, and in a ball one of Frank and Wolfe.
    """
    if not isinstance(cells, CutBox):
        return (points - share * (cells.upper - cells.lower) * slopes.sign()).clamp(*cells)
    share = torch.as_tensor(2 * share).to(points).clamp(max=1)
    return torch.lerp(points, cells.lowest_points(slopes[:, None])[:, 0], share)


def _norm(values: Tensor, order: float) -> Tensor:
    if order == 2:
        return values.square().sum(-1).sqrt()
    return values.abs().sum(-1) if order == 1 else values.abs().amax(-1)


def _norm_up(values: Tensor, order: float) -> Tensor:
    if order == 2:
        return round_up(round_up(values.square().sum(-1), values.shape[-1] + 1).sqrt(), 1)
    return round_up(_norm(values, 1), values.shape[-1]) if order == 1 else _norm(values, order)
