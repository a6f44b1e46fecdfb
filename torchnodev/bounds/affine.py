"""The image of a set under an affine node, rounding enclosed."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import LinearMap, Sparse
from torchnodev.arithmetic.rounding import (
    Ball,
    Box,
    add_down,
    add_up,
    gamma,
    is_rigorous,
    round_up,
)
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.graph.nodes import Affine

_GENERATORS_AT_ONCE = 64


def ball_image(node: Affine, sources: Mapping[int, Ball], bias_factor: Tensor) -> Ball:
    """The image of (rows, size) balls. `bias_factor`, a column of 0 and 1, says which rows gain
    the bias: a row of coefficients does not."""
    parts = {
        source: (centre, centre.abs() if is_rigorous(centre) else centre, radius)
        for source, (centre, radius) in sources.items()
    }
    return _image(node, parts, bias_factor)


def box_image(node: Affine, sources: Mapping[int, Box], ones: Tensor) -> Box:
    """The image of (cells, size) boxes. `ones` has the shape (cells, 1)."""
    if len(node.terms) == 1 and node.bias_error is None:
        source, linear = node.terms[0]
        if isinstance(linear, Sparse) and linear.is_selection:
            # End points stay exact, so a set that touches a boundary can still be proved inside.
            ends = linear(sources[source].lower), linear(sources[source].upper)
            lower, upper = torch.minimum(*ends), torch.maximum(*ends)
            if node.bias is None:
                return Box(lower, upper)
            return Box(add_down(lower, node.bias), add_up(upper, node.bias))
    balls = {source: sources[source].ball() for source in node.sources}
    return ball_image(node, balls, ones[:1] if node.terms else ones).box()


def zonotope_image(node: Affine, sources: Mapping[int, Zonotope], ones: Tensor) -> Zonotope:
    parts = {source: (z.centre, z.size, z.slack) for source, z in sources.items()}
    centre, slack = _image(node, parts, ones)
    symbols = max((sources[source].symbols for source in node.sources), default=0)
    images = [linear(sources[source].padded(symbols)) for source, linear in node.terms]
    generators = sum(images[1:], images[0]) if images else centre.new_zeros(len(ones), 0, node.size)
    return Zonotope(centre, generators, slack)


def box_generators(linear: LinearMap, radii: Tensor) -> tuple[Tensor, Tensor]:
    """The image of (cells, size) boxes about 0: a generator for each entry, and their rounding."""
    parts = []
    for entries in torch.arange(radii.shape[1], device=radii.device).split(_GENERATORS_AT_ONCE):
        units = radii.new_zeros(radii.shape[1], len(entries)).scatter_(0, entries[None], 1.0)
        parts.append(linear.on_columns(units).T * radii[:, entries, None])
    return torch.cat(parts, 1), linear.deviation(radii, torch.zeros_like(radii), 1)


def _image(
    node: Affine, sources: Mapping[int, tuple[Tensor, Tensor, Tensor]], bias_factor: Tensor
) -> Ball:
    """Each source is a centre, the size to which rounding is relative, and a radius."""
    additions = len(node.terms)
    centres, radii = [], []
    for source, linear in node.terms:
        centre, size, radius = sources[source]
        centres.append(linear(centre))
        radii.append(linear.deviation(size, radius, additions))
    if node.bias is not None:
        centres.append(node.bias * bias_factor)
        if is_rigorous(bias_factor) or not radii:
            radii.append(centres[-1].abs() * gamma(additions))
    if node.bias_error is not None:
        radii.append(node.bias_error * bias_factor)
    zeros = [] if centres else [bias_factor.new_zeros(len(bias_factor), node.size)]
    centres, radii = centres or zeros, radii or zeros
    return Ball(sum(centres[1:], centres[0]), round_up(sum(radii[1:], radii[0]), len(radii) + 1))
