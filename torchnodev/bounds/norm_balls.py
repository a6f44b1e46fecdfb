"""Bounds on linear forms in the inputs, over cells that are cut to balls."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.ball_search import best_shares
from torchnodev.arithmetic.cut_boxes import CutBox
from torchnodev.arithmetic.linear import Dense, LinearMap
from torchnodev.arithmetic.matrices import sparse_matrix
from torchnodev.arithmetic.rounding import Ball, Box, exact, gamma, moderate, outward
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.affine import ball_image
from torchnodev.graph.nodes import Affine, Node

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ENTRIES = 2**18  # Of the forms that are bounded at once, so that they stay in the cache.


def lowest(cells: CutBox, weights: Tensor, origin: Tensor | None, rounding: float = 0.0) -> Tensor:
    """`CutBox.lowest`, a part at a time. None stands for the origin 0."""
    count, (_, rows, size) = len(cells.lower), weights.shape
    if count == 1 < len(weights):  # The one cell stands for each of the forms' own.
        return lowest(cells, weights.reshape(1, -1, size), origin, rounding).view(-1, rows)
    origin = torch.zeros_like(cells.lower) if origin is None else origin
    weights, most = weights.expand(count, -1, -1), max(_ENTRIES // max(size, 1), 1)
    step, found = max(most // max(rows, 1), 1), []
    for own in (slice(first, first + step) for first in range(0, count or 1, step)):
        part, forms = cells.take(own), weights[own].split(most, 1)
        ends = [part.lowest(form, best_shares(part, form), origin[own], rounding) for form in forms]
        found.append(torch.cat(ends, 1))
    return torch.cat(found)


def lowest_of_sparse(
    cells: CutBox, matrix: "csr_array", owners: Tensor, origin: Tensor | None, rounding: float = 0.0
) -> Tensor:
    """The same for rows that each belong to one cell. No row may list an entry twice."""
    starts = torch.from_numpy(matrix.indptr).long()
    places = starts[:-1, None] + torch.arange(max(int(starts.diff().max()), 1))
    places = places.where(places < starts[1:, None], -1)
    weights, entries = (
        torch.cat([values, values.new_tensor([padding])])[places].to(cells.lower.device)
        for values, padding in ((torch.tensor(matrix.data), 0), (torch.tensor(matrix.indices), -1))
    )
    owners, entries = owners.to(entries.device), entries.long()
    origin = None if origin is None else origin[owners[:, None], entries]
    return lowest(cells.gathered(owners, entries), weights[:, None], origin, rounding)[:, 0]


def image_on_balls(node: Node, known: Mapping[int, Box], cells: Box, box: Box) -> Box:
    """The `box` of a node, narrowed if the node is affine in the input."""
    if not isinstance(cells, CutBox) or not isinstance(node, Affine):
        return box
    maps = [linear for source, linear in node.terms if source == 0]
    if len(maps) != 1 or maps[0].fan_in == 1:
        return box
    (linear,), (middle, radius) = maps, cells.ball()
    sources = {source: known[source].ball() for source in node.sources} | {0: exact(middle)}
    image = ball_image(node, sources, middle.new_ones(1, 1))
    # The weights' errors, and the rounding of those that a sparse matrix has summed.
    error = linear.deviation(radius, torch.zeros_like(radius))
    at_middle = Ball(image.centre, outward(image.radius + error)).box()
    return boxes.intersect(box, boxes.add(at_middle, _deviations(cells, linear, middle)))


def _deviations(cells: CutBox, linear: LinearMap, middle: Tensor) -> Box:
    """Bounds on linear(x − middle), for the weights as they are stored."""
    if isinstance(linear, Dense) and linear.repeats == 1:
        return _both_ends(cells, linear.weight[None], middle)
    matrix, ends = sparse_matrix(linear), []
    for signed in (matrix, -matrix):
        owners = (torch.full((linear.shape[0],), cell) for cell in range(len(middle)))
        ends.append(torch.stack([lowest_of_sparse(cells, signed, own, middle) for own in owners]))
    return Box(ends[0], -ends[1])


def hull_on_balls(zonotope: Zonotope, cells: CutBox) -> Box:
    """The hull of a zonotope whose first symbols are those of `Zonotope.from_box(cells)`."""
    (middle, radius), inputs = cells.ball(), cells.lower.shape[1]
    generators = zonotope.padded(max(inputs, zonotope.symbols))
    own, varies = generators[:, :inputs], (cells.lower < cells.upper)[..., None]
    # A symbol is (x − middle) / radius, or 0 for an input that is fixed.
    weights = (own / moderate(radius)[..., None]).where(varies, 0).mT
    others = generators[:, inputs:].abs().sum(1) + own.abs().where(~varies, 0).sum(1)
    # γ₂ covers the rounding of that division.
    rest = outward(others + zonotope.slack + gamma(2) * zonotope.spread)
    return boxes.add(Ball(zonotope.centre, rest).box(), _both_ends(cells, weights, middle))


def boxed_if_narrower(zonotope: Zonotope, box: Box) -> Zonotope:
    """The box in the zonotope's place, for the cells in which it is less than half as wide.

    A flow relaxes its field over all values of the symbols, most of which are far from a ball.
    """
    centre, radius = box.ball()
    is_narrower = (2 * radius.sum(1) < zonotope.spread.sum(1))[:, None]
    return Zonotope(
        centre.where(is_narrower, zonotope.centre),
        zonotope.generators.masked_fill(is_narrower[..., None], 0),
        radius.where(is_narrower, zonotope.slack),
    )


def _both_ends(cells: CutBox, weights: Tensor, origin: Tensor) -> Box:
    return Box(lowest(cells, weights, origin), -lowest(cells, -weights, origin))
