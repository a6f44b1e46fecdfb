"""Bounds on nonlinear nodes that use a node's `floor`, `ceiling` or `limit`.

NaN stays NaN here. A known range holds for values that exist, and NaN may stand for one that does
not, such as the logarithm of a negative number.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Ball, Box
from torchnodev.arithmetic.zonotope import relax_product
from torchnodev.graph.nodes import Elementwise, Product


def argument_box(node: Elementwise, source: Box) -> Box:
    """The part of its source's box in which the function's arguments can lie."""
    if node.floor is None and node.ceiling is None:
        return source
    return Box(*(end.clamp(node.floor, node.ceiling) for end in source))


def argument_limits(nodes: Sequence[Elementwise], like: Tensor) -> Box | None:
    """The floors and ceilings of all entries of some nodes of one function.

    None if a flow gains nothing by heeding them.
    """
    function, is_known = nodes[0].function, any((n.floor, n.ceiling) != (None, None) for n in nodes)
    if not (function.is_root or (is_known and function.has_band)):
        return None
    whole = [Box(*like.new_tensor([[-math.inf], [math.inf]]).expand(2, n.size)) for n in nodes]
    return boxes.concatenate(list(map(argument_box, nodes, whole)))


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
