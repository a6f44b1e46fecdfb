"""Interval Jacobians by forward differentiation, rounding enclosed.

An entry may be infinite at either end, as a root's derivative is at zero. It is NaN where the
function may be undefined. At a kink it holds both one-sided derivatives.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box, next_down, next_up
from torchnodev.bounds.affine import box_image
from torchnodev.bounds.known_ranges import argument_box, product_box
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product
from torchnodev.graph.rewriting import expiring


class Dual(NamedTuple):
    """A node's (cells, size) values and its (cells, directions, size) derivatives."""

    value: Box
    slope: Box


# Takes a flow's start to its end.
DualRule = Callable[[Flow, Dual], Dual]


def jacobian(
    graph: Graph, cells: Box, deadline: Deadline = NEVER, flow: DualRule | None = None
) -> Box:
    """The (cells, outputs, inputs) derivatives over (cells, inputs). A field needs no `flow`."""
    inputs = graph.input_size
    widest = max(part.widest for part in graph.with_fields)
    directions = max(CHUNK_ENTRIES // widest, 1)
    chunk = max(directions // inputs, 1)
    places = torch.arange(inputs, device=cells.lower.device)
    parts = []
    for part in cells.chunks(chunk):
        columns = []
        for chosen in places.split(directions):
            seeds = (chosen[:, None] == places).to(part.lower).expand(len(part.lower), -1, -1)
            columns.append(chain_rule(graph, Dual(part, Box(seeds, seeds)), deadline, flow).slope)
        parts.append(boxes.concatenate(columns, 1))
    return Box(*(end.mT for end in boxes.concatenate(parts)))


def chain_rule(graph: Graph, start: Dual, deadline: Deadline, flow: DualRule | None = None) -> Dual:
    """The graph's output, by the chain rule."""
    duals, expired = {0: start}, expiring(graph)
    for index, node in enumerate(graph.nodes[1:], 1):
        deadline.check()
        match node:
            case Affine():
                dual = _affine(node, duals, start.slope.lower)
            case Elementwise():
                value, slope = duals[node.source]
                value = argument_box(node, value)
                derivative = node.function.derivative_range(value)
                dual = Dual(node.function.range(value), _scaled(slope, derivative))
            case Product():
                left, right = duals[node.left], duals[node.right]
                slope = boxes.add(
                    _scaled(left.slope, right.value), _scaled(right.slope, left.value)
                )
                dual = Dual(product_box(node, left.value, right.value), slope)
            case Flow():
                assert flow is not None
                dual = flow(node, duals[node.source])
        duals[index] = dual
        for source in expired[index]:
            del duals[source]
    return duals[graph.output]


def _scaled(slope: Box, factor: Box) -> Box:
    """The product, in which zero times an infinite end is zero."""
    pairs = [(a, b[:, None]) for a in slope for b in factor]
    zeros = torch.stack([((a == 0) & ~b.isnan()) | ((b == 0) & ~a.isnan()) for a, b in pairs])
    corners = torch.stack([a * b for a, b in pairs])
    # An exact zero is not rounded, or a later infinite factor would make it infinite.
    lower = next_down(corners).masked_fill(zeros, 0).amin(0)
    return Box(lower, next_up(corners).masked_fill(zeros, 0).amax(0))


def _affine(node: Affine, duals: dict[int, Dual], like: Tensor) -> Dual:
    cells, directions = like.shape[:2]
    value = box_image(node, {i: duals[i].value for i in node.sources}, like.new_ones(cells, 1))
    slopes = {i: Box(*(end.flatten(0, 1) for end in duals[i].slope)) for i in node.sources}
    image = _linear_image(node, slopes, like.new_ones(cells * directions, 1))
    return Dual(value, Box(*(end.unflatten(0, (cells, directions)) for end in image)))


def _linear_image(node: Affine, sources: dict[int, Box], ones: Tensor) -> Box:
    """The image without the bias, of boxes that may be infinite. Structural zeros stay exact."""
    finite = {i: _finite_part(box) for i, box in sources.items()}
    image = box_image(replace(node, bias=None, bias_error=None), finite, ones)
    # How many terms of each sum can be other than zero, can be −∞, and can be +∞.
    nonzero, falls, rises = (torch.zeros_like(image.lower) for _ in range(3))
    for source, linear in node.terms:
        lower, upper = sources[source]
        error = 0.0 if linear.error is None else linear.error
        positive, negative = (linear.weight > -error).to(ones), (linear.weight < error).to(ones)
        nonzero += linear.apply(positive + negative, ((lower != 0) | (upper != 0)).to(ones))
        if finite[source] is not sources[source]:
            low, high = lower.isneginf().to(ones), upper.isposinf().to(ones)
            falls += linear.apply(positive, low) + linear.apply(negative, high)
            rises += linear.apply(positive, high) + linear.apply(negative, low)
    zero = (nonzero == 0) & ~image.lower.isnan()
    return Box(
        image.lower.masked_fill(zero, 0) - torch.where(falls > 0, math.inf, 0),
        image.upper.masked_fill(zero, 0) + torch.where(rises > 0, math.inf, 0),
    )


def _finite_part(box: Box) -> Box:
    """The box with each infinite end moved in to a finite point of it; itself if it has none."""
    low, high = box.lower.isneginf(), box.upper.isposinf()
    if not (low | high).any():
        return box
    return Box(
        torch.where(low, box.upper.clamp_max(0), box.lower),
        torch.where(high, box.lower.clamp_min(0), box.upper),
    )
