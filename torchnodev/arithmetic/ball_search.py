"""Good points and dual vectors in boxes that are cut to balls. No proof depends on them."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import CutBox, NormBalls, norm
from torchnodev.arithmetic.rounding import Box, gamma

_NEWTON_STEPS = 8


@torch.no_grad()
def best_shares(cells: CutBox, weights: Tensor) -> Tensor:
    """The b for `CutBox.lowest`."""
    return _optimum(cells, weights)[1]


def lowest_points(cells: CutBox, weights: Tensor) -> Tensor:
    """(cells, rows, size): about where the forms of `CutBox.lowest` are least."""
    return cells.balls.centre[:, None] + _optimum(cells, weights)[0]


def cast(cells: CutBox, dtype: torch.dtype) -> CutBox:
    """For a search in another dtype. The cast's rounding is not enclosed."""
    centre, owner, radius, orders = cells.balls
    balls = NormBalls(centre.to(dtype), owner, radius.to(dtype), orders)
    return CutBox.of(Box(cells.lower.to(dtype), cells.upper.to(dtype)), balls)


def pulled_in(cells: Box, points: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Some (..., cells, size) points of the boxes, moved into the balls and staying in the boxes.

    They keep clear of the boundary by what a cast to `dtype` can move them.
    """
    if not isinstance(cells, CutBox):
        return points
    centre = cells.balls.centre
    nearest = centre.clamp(*cells)
    for mask, radius, order in cells.balls.each():
        rounding = torch.finfo(dtype).eps * norm(cells.magnitude() * mask, order)
        limit = radius[:, 0] * (1 - 4 * gamma(points.shape[-1] + 8)) - 2 * rounding
        # A norm is convex, so on the way it is at most what interpolates between these two.
        near, far = (norm((end - centre) * mask, order) for end in (nearest, points))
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
    return torch.lerp(points, lowest_points(cells, slopes[:, None])[:, 0], share)


def _optimum(cells: CutBox, weights: Tensor) -> tuple[Tensor, Tensor]:
    """About the best d and b of `CutBox.lowest`."""
    below, above = ((end - cells.balls.centre)[:, None] for end in cells)
    offsets, shares = None, None
    for mask, radius, order in cells.balls.each():
        if order == math.inf:
            continue
        solve, mask = _optimum_in_2_norm if order == 2 else _optimum_in_1_norm, mask[:, None]
        is_all = bool(mask.all())
        ends = (below, above) if is_all else (below * mask, above * mask)
        own, share = solve(weights if is_all else weights * mask, *ends, radius[:, None])
        if is_all:
            return own, share
        offsets = own.where(mask, below.where(weights > 0, above) if offsets is None else offsets)
        shares = share.where(mask, 0.0 if shares is None else shares)
    if offsets is None or shares is None:
        offsets = below.where(weights > 0, above)
        return offsets, torch.zeros_like(offsets)
    return offsets, shares


def _optimum_in_2_norm(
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


def _optimum_in_1_norm(
    weights: Tensor, below: Tensor, above: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """In the 1-norm the radius is spent on the largest weights first, each up to the box's side."""
    nearest = torch.zeros_like(below).clamp(below, above)
    moves = below.where(weights > 0, above) - nearest
    sizes, order = weights.abs().expand_as(moves).sort(dim=-1, descending=True)
    wanted = moves.abs().gather(-1, order)
    left = radius - nearest.abs().sum(-1, keepdim=True) - wanted.cumsum(-1)
    threshold = sizes.where(left <= 0, 0).amax(-1, keepdim=True)
    spent = (left + wanted).clamp(min=0).minimum(wanted)
    offsets = nearest + moves.sign() * torch.empty_like(spent).scatter_(-1, order, spent)
    return offsets, weights.clamp(-threshold, threshold).where(
        nearest == 0, -threshold * nearest.sign()
    )
