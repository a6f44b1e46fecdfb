"""Bounds on nonlinear nodes that use a node's `floor` or `limit`.

NaN stays NaN here. A known range holds for values that exist, and NaN may stand for one that does
not, such as the logarithm of a negative number.
"""

from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Ball, Box
from torchnodev.arithmetic.zonotope import relax_product
from torchnodev.graph.nodes import Elementwise, Product


def argument_box(node: Elementwise, source: Box) -> Box:
    """The part of its source's box in which the function's arguments can lie."""
    return source if node.floor is None else Box(*(end.clamp_min(node.floor) for end in source))


def product_box(node: Product, left: Box, right: Box) -> Box:
    box, limit = boxes.multiply(left, right), node.limit
    return box if limit is None else Box(*(end.clamp(-limit, limit) for end in box))


def product_relaxation(node: Product, left: Box, right: Box) -> tuple[Tensor, Tensor, Ball]:
    """Like `relax_product`, but 0 ± limit where the offset alone would be wider than that."""
    first, second, (offset, radius) = relax_product(left, right)
    if node.limit is not None:
        is_wider = radius > node.limit
        first, second, offset = (part.masked_fill(is_wider, 0) for part in (first, second, offset))
        radius = radius.masked_fill(is_wider, node.limit)
    return first, second, Ball(offset, radius)
