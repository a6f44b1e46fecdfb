"""What is known of the arguments of roots, quotients and logarithms, whatever the input.

A relaxation of 2 − cos²x over a wide box reaches 0, and one of x² + y² reaches below it, although
neither value does. With a `floor` and a `ceiling`, such a function still has a bound.
"""

import math
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Ball, Box
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Node, Product

_DEPTH = 16  # Nodes to look back. It keeps the cost linear in a graph's length.


@torch.no_grad()
def with_argument_ranges(graph: Graph, device: torch.device) -> Graph:
    """The same graph, with floors and ceilings on its own nodes that have a domain."""
    ranges, nodes = _Ranges(graph, device), list(graph.nodes)
    for index, node in enumerate(graph.nodes):
        if not (isinstance(node, Elementwise) and node.function.has_domain and node.size):
            continue
        if node.floor is None and (box := ranges.of(node.source, _DEPTH)) is not None:
            ends = float(box.lower.min()), float(box.upper.max())
            floor, ceiling = (end if math.isfinite(end) else None for end in ends)
            nodes[index] = replace(node, floor=floor, ceiling=ceiling)
    return graph if tuple(nodes) == graph.nodes else replace(graph, nodes=tuple(nodes))


@torch.no_grad()
def node_ranges(graph: Graph, places: list[int], like: Tensor) -> Box:
    """Bounds on the entries of some nodes, one after the other. They may be infinite."""
    ranges, parts = _Ranges(graph, like.device), []
    for place in places:
        endless = like.new_full((graph.nodes[place].size,), math.inf)
        parts.append(ranges.of(place, _DEPTH) or Box(-endless, endless))
    return Box(*(end.to(like) for end in boxes.concatenate(parts)))


class _Ranges:
    """Interval arithmetic from an infinite input. A box holds all values that exist."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        self._nodes, self._device = graph.nodes, device
        self._found: dict[int, Box | None] = {}

    def of(self, index: int, depth: int) -> Box | None:
        """None if nothing is known."""
        if index not in self._found and depth:
            box = self._computed(self._nodes[index], depth - 1)
            self._found[index] = box and Box(
                box.lower.nan_to_num(-math.inf, -math.inf, -math.inf),
                box.upper.nan_to_num(math.inf, math.inf, math.inf),
            )
        return self._found.get(index)

    def _computed(self, node: Node, depth: int) -> Box | None:
        if not isinstance(node, Affine | Elementwise | Product):
            return None
        sources = [self.of(source, depth) for source in node.sources]
        zero = torch.zeros(node.size, dtype=torch.float64, device=self._device)
        if isinstance(node, Elementwise):
            return node.function.range(sources[0] or Box(zero - math.inf, zero + math.inf))
        known = [box for box in sources if box is not None]
        if len(known) < len(sources):
            return None
        if isinstance(node, Affine):
            return _affine(node, known, zero)
        left, right = known
        return _at_least_zero(boxes.multiply(left, right), (left.lower >= 0) & (right.lower >= 0))


def _affine(node: Affine, sources: list[Box], zero: Tensor) -> Box:
    bias = Ball(*(zero if part is None else part for part in (node.bias, node.bias_error)))
    # For each sum, the number of terms that can be −∞, +∞ and negative.
    parts, counts = [bias], torch.stack([zero, zero, (bias.centre < bias.radius).double()])
    for (_, linear), (lower, upper) in zip(node.terms, sources, strict=True):
        low, high = lower.isinf(), upper.isinf()
        finite = Box(upper.clamp_max(0).where(low, lower), lower.clamp_min(0).where(high, upper))
        parts.append(linear.enclose(finite.ball()))
        error = 0.0 if linear.error is None else linear.error
        positive, negative = (linear.weight > -error).double(), (linear.weight < error).double()
        counts = counts + linear.apply(positive, torch.stack([low, high, lower < 0]).double())
        counts = counts + linear.apply(negative, torch.stack([high, low, upper > 0]).double())
    lower, upper = reduce(Ball.plus, parts).box()
    falls, rises, dips = counts > 0
    box = Box(lower.masked_fill(falls, -math.inf), upper.masked_fill(rises, math.inf))
    return _at_least_zero(box, ~dips)


def _at_least_zero(box: Box, holds: Tensor) -> Box:
    """Rounding outwards takes a bound of 0 just below it, where a root has no value."""
    return Box(box.lower.fmax(torch.zeros_like(box.lower)).where(holds, box.lower), box.upper)
