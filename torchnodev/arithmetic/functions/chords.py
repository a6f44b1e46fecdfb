"""Proposes the slopes of relaxations. No proof depends on this file.

A function's band is computed for whichever slope it is given, so a poor one only makes it wider.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.lines import shortest_chord
from torchnodev.arithmetic.functions.ranges import Function
from torchnodev.arithmetic.rounding import Box


def chord(function: Function, box: Box, scale: Tensor | None = None) -> Tensor:
    """The chord's slope: the best slope for a convex or a concave function.

    A box far narrower than `scale` is lengthened, which gives the derivative in place of 0/0. For a
    function with no length of its own, the scale is the box's magnitude.
    """
    scale = _magnitude_or_one(box) if scale is None else scale
    upper = torch.maximum(box.upper, torch.add(box.lower, scale, alpha=shortest_chord(scale)))
    return (function(upper) - function(box.lower)) / (upper - box.lower)


def _magnitude_or_one(box: Box) -> Tensor:
    magnitude = box.magnitude()
    return magnitude.masked_fill(magnitude < torch.finfo(magnitude.dtype).tiny, 1.0)


def best_span(box: Box, contact: Function) -> Box:
    """The box whose chord has the best slope, for a function symmetric about an inflection at 0.

    The longer side is mirrored to the right. The best line is parallel to the tangent from that
    end, which touches the other side at about `contact(end)`, so what lies beyond is cut off.
    """
    far = box.magnitude()
    return Box(torch.maximum(torch.maximum(box.lower, -box.upper), contact(far)), far)


def best_gated_span(box: Box, trough: float, inflection: float) -> Box:
    """Like `best_span`, for SiLU or a GELU, which have inflections at ± `inflection`.

    f(x) − x/2 is even, so the work is done about the left one, with boxes on the right mirrored.
    """
    mirrored = box.lower + box.upper > 0
    lower, upper = (-box.upper).where(mirrored, box.lower), (-box.lower).where(mirrored, box.upper)
    left, right, room = -inflection - lower, upper + inflection, inflection + trough
    # A tangent touches half as far beyond the inflection, but from the tail never past the trough.
    contact = room * (left / (2 * room)).tanh()
    lower = lower.maximum(-inflection - right / 2).where(right > left, lower)
    upper = upper.where(right > left, upper.minimum(contact - inflection))
    return Box((-upper).where(mirrored, lower), (-lower).where(mirrored, upper))


def power_slope(function: Function, exponent: float, box: Box) -> Tensor:
    if exponent > 0 and exponent % 2 == 1:
        # The tangent from x = 1 touches at −t, where (p − 1) t^p + p t^(p − 1) = 1.
        contact = 0.5
        for _ in range(3):
            contact = (exponent + (exponent - 1) * contact) ** (1 / (1 - exponent))
        box = best_span(box, lambda end: end * -contact)
    return chord(function, box)


def signed_root_slope(function: Function, exponent: float, box: Box) -> Tensor:
    # The tangent from x = 1 touches at −t, where p t^(p − 1) (1 + t) = 1 + t^p.
    contact = 0.2
    for _ in range(8):
        contact = (exponent * (1 + contact) / (1 + contact**exponent)) ** (1 / (1 - exponent))
    return chord(function, best_span(box, lambda end: end * -contact))
