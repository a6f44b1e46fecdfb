"""The backward pass, and the two affine functions of its sources between which each node lies.

A row's coefficient c on a node is replaced by c times the lower function if it is positive, and by
c times the upper one if not. The new coefficients and the constant are rounded, each by at most
`rounding` times |c| times the size of the terms. Moving both functions outwards by that covers it.
A new coefficient may also underflow, so a node has lines only if its sources are `moderate`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import CutBox
from torchnodev.arithmetic.linear import LinearMap
from torchnodev.arithmetic.rounding import TINY, Ball, Box, gamma, moderate, round_up
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.crown.rows import Rows, Sided
from torchnodev.bounds.known_ranges import argument_box, product_relaxation
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product, is_relu

R = TypeVar("R", bound=Rows)


class Lines(NamedTuple):
    """A node as Σ slope · source + offset.

    A slope is a map, a factor for each entry, or a (cells, size, source size) matrix.
    """

    slopes: list[tuple[int, LinearMap | Sided | Tensor]]
    offset: Sided
    # For an input that is cut to balls: its cells, and the room for a pass's rounding.
    cut: tuple[CutBox, float] | None = None


class Relaxer:
    def __init__(self, graph: Graph) -> None:
        terms = sum(len(node.sources) + 2 for node in graph.nodes)
        maps = [term.map for node in graph.nodes if isinstance(node, Affine) for term in node.terms]
        fan_out = max((linear.transposed().fan_in for linear in maps), default=0)
        # A term is summed over one node's entries or one map's column, and meets at most one
        # addition for each edge and node. Doubling covers the rounding of the errors themselves.
        self.rounding = 2 * gamma(graph.widest + fan_out + terms + 8)
        self._map_errors = {linear: self._map_error(linear) for linear in set(maps)}

    def _map_error(self, linear: LinearMap) -> Tensor:
        """How far the map's errors can move each output, for inputs of magnitude at most 1."""
        weight = linear.magnitude * self.rounding
        weight = weight if linear.error is None else weight + linear.error
        error = linear.apply(round_up(weight, 2), weight.new_ones(1, linear.shape[1]))
        return round_up(error, linear.fan_in)

    def leaf(self, box: Box) -> Lines:
        """A node that is known by its box alone."""
        return Lines([], self.band(box.ball(), torch.zeros_like(box.lower)))

    def input(self, cells: Box) -> Lines:
        cut = (cells, self.rounding) if isinstance(cells, CutBox) else None
        return self.leaf(cells)._replace(cut=cut)

    def affine(self, node: Affine, boxes: Mapping[int, Box]) -> Lines:
        zeros = boxes[0].lower.new_zeros(1, node.size)
        radius = zeros if node.bias_error is None else zeros + node.bias_error
        for source, linear in node.terms:
            size = moderate(boxes[source].magnitude().amax(1, keepdim=True))
            radius = torch.addcmul(radius, size, self._map_errors[linear])
        bias = Ball(zeros if node.bias is None else node.bias[None], radius)
        return Lines(list(node.terms), self.band(bias, zeros))

    def elementwise(self, node: Elementwise, box: Box) -> Lines:
        box = argument_box(node, box)
        (slope, offset, radius), size = node.function.relax(box), moderate(box.magnitude())
        if not is_relu(node):
            band = self.band(Ball(offset, radius), slope.abs() * size)
            return Lines([(node.source, _both(slope))], band)
        # Any slope in [0, 1] passes below through the origin. This one leaves the smaller area.
        below = (box.upper > -box.lower).to(slope.dtype)
        above = offset + radius
        room = round_up((size + above) * self.rounding, 2)
        slopes = Sided(below[:, None], slope[:, None])
        return Lines([(node.source, slopes)], Sided(-room[:, None], (above + room)[:, None]))

    def product(self, node: Product, left: Box, right: Box) -> Lines:
        first, second, rest = product_relaxation(node, left, right)
        size = first.abs() * moderate(left.magnitude()) + second.abs() * moderate(right.magnitude())
        return Lines(
            [(node.left, _both(first)), (node.right, _both(second))], self.band(rest, size)
        )

    def flow(self, node: Flow, start: Box, end: Zonotope) -> Lines:
        """`end` comes from `Zonotope.from_box(start)`, whose symbols are (x − centre) / radius."""
        centre, radius = start.ball()
        matrix = end.generators[:, : node.size].mT / radius[:, None]
        rest = Zonotope(end.centre, end.generators[:, node.size :], end.slack)
        offset = end.centre - (matrix @ centre[..., None])[..., 0]
        terms = matrix.abs() @ moderate(centre.abs() + radius)[..., None]
        size = 2 * terms[..., 0] + end.centre.abs()
        return Lines(
            [(node.source, matrix)], self.band(Ball(offset, rest.spread + rest.slack), size)
        )

    def band(self, offset: Ball, size: Tensor) -> Sided:
        """The offset's ends, moved outwards by the rounding of it and of terms up to `size`."""
        centre, radius = offset
        radius = round_up(torch.add(radius, size + centre.abs() + radius, alpha=self.rounding), 4)
        return Sided((centre - radius)[:, None], (centre + radius)[:, None])


def _both(slope: Tensor) -> Sided:
    slope = slope[:, None]
    return Sided(slope, slope)


def lower_bounds(
    lines: Mapping[int, Lines], target: int, rows: R, deadline: Deadline
) -> tuple[Tensor, R | None]:
    """Lower bounds on forms in the target node, and the forms in the input that gave them."""
    return summed_lower_bounds(lines, [(target, rows)], deadline)


def summed_lower_bounds(
    lines: Mapping[int, Lines], seeds: Iterable[tuple[int, R]], deadline: Deadline
) -> tuple[Tensor, R | None]:
    """The same for sums of forms in several nodes, up to the rounding of adding each seed in."""
    pending: dict[int, R] = {}
    for index, rows in seeds:
        pending[index] = pending[index] + rows if index in pending else rows
    total, last = None, None
    while pending:
        deadline.check()
        index = max(pending)
        rows = pending.pop(index)
        constant = rows.dot(lines[index].offset)
        if (cut := lines[index].cut) is not None:
            constant = constant.fmax(rows.lowest(*cut))
        total = constant if total is None else total + constant
        for source, slope in lines[index].slopes:
            part = rows.scaled(slope) if isinstance(slope, Sided) else rows.through(slope)
            pending[source] = pending[source] + part if source in pending else part
        last = rows if index == 0 else None
    assert total is not None
    # An overflow to +inf must not pass for a bound.
    return total.nan_to_num(math.nan, math.nan, -math.inf) - TINY, last
