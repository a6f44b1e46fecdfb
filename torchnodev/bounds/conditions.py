"""Bounds on the function of a `Satisfies` over many small sets of states, by affine arithmetic.

Each nonlinear unit is replaced by a line plus a new symbol for the error, so the function's value
stays a linear form in the state's symbols. Each node also gets an interval bound, which knows facts
that the form loses, such as x² ≥ 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Ball, Box, gamma, outward
from torchnodev.arithmetic.zonotope import Zonotope, combination, relax_product
from torchnodev.bounds.affine import zonotope_image
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.propagation import node_box
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Product

_MOST_ENTRIES = 2**18  # Of one set's generators. Beyond it, noise and errors get no symbols.

# From (..., size, count) directions d to (..., count) bounds on |noise @ d|.
NoiseRadii = Callable[[Tensor], Tensor]


class Form(NamedTuple):
    """The states centre + symbols @ generators + e + d, with |e| ≤ noise and |d| ≤ slack."""

    centre: Tensor
    generators: Tensor  # (..., symbols, size), where the others have the axes (..., size).
    noise: Tensor
    slack: Tensor


def function_rows(
    function: Graph, states: Box, form: Form | None, noise_radii: NoiseRadii | None = None
) -> tuple[Box, Tensor]:
    """The function's values on the states that lie in both the box and the form.

    They come with (..., rows, symbols) slopes, which guide the search: each symbol's coefficient,
    enlarged by its share in the errors of the lines.
    """
    if form is None:
        centre, radius = states.ball()
        form = Form(centre, centre[..., None, :][..., :0, :], radius, torch.zeros_like(radius))
    shape, (symbols, size) = form.centre.shape[:-1], form.generators.shape[-2:]
    units = sum(node.size for node in function.nodes if isinstance(node, Elementwise | Product))
    has_room = (size + units) * function.widest <= _MOST_ENTRIES
    chunk = CHUNK_ENTRIES // (1 + (symbols + has_room * (size + units)) * function.entries) + 1
    flat = (part.flatten(0, len(shape) - 1).split(chunk) for part in (*states, *form))
    found = [
        _walk(function, Box(*parts[:2]), Form(*parts[2:]), has_room)
        for parts in zip(*flat, strict=True)
    ]
    lower, upper, centre, generators, slack, slopes = (
        torch.cat(column).unflatten(0, shape) for column in zip(*found, strict=True)
    )
    if noise_radii is None or not has_room:
        return Box(lower, upper), slopes
    # The walk took the noise e for a box. Its term is on_noise @ (e / noise), a linear function of
    # e, which `noise_radii` bounds more closely. γ₂ covers the division's rounding.
    own, on_noise, errors = generators.tensor_split([symbols, symbols + size], -2)
    directions = on_noise / form.noise[..., None]
    radius = noise_radii(directions) + gamma(2) * on_noise.abs().sum(-2)
    radius = outward(radius + own.abs().sum(-2) + errors.abs().sum(-2) + slack)
    closer = Ball(centre, radius).box()
    # Where the function may be undefined, both enclosures are NaN, and so is their intersection.
    return boxes.intersect(Box(lower, upper), closer), slopes


def _walk(function: Graph, states: Box, form: Form, has_room: bool) -> tuple[Tensor, ...]:
    """The output's box, its zonotope and its slopes, for sets along one axis."""
    centre, generators, noise, slack = form
    own, ones = generators.shape[1], centre.new_ones(len(centre), 1)
    if has_room:
        values = [Zonotope(centre, torch.cat([generators, noise.diag_embed()], 1), slack)]
    else:
        values = [Zonotope(centre, generators, outward(noise + slack))]
    known, first_error = {0: states}, values[0].symbols
    # The share that each of the form's symbols has in causing each error. It only guides splits.
    causes = centre.new_zeros(len(centre), own, 0)
    for index, node in enumerate(function.nodes[1:], 1):
        if isinstance(node, Affine):
            value = zonotope_image(node, dict(enumerate(values)), ones)
        else:
            if isinstance(node, Elementwise):
                slope, *band = node.function.relax(known[node.source])
                terms, offset = [(slope, values[node.source])], Ball(*band)
            else:
                assert isinstance(node, Product)
                left, right, offset = relax_product(known[node.left], known[node.right])
                terms = [(left, values[node.left]), (right, values[node.right])]
            value = combination(terms, offset)
            if has_room:
                before = value.padded(first_error + causes.shape[2])
                generators = torch.cat([before, value.slack.diag_embed()], 1)
                value = Zonotope(value.centre, generators, 0 * value.slack)
                with torch.no_grad():
                    shares = [
                        z.padded(max(own, z.symbols))[:, :own].abs() / z.spread[:, None]
                        for _, z in terms
                    ]
                    causes = torch.cat([causes, torch.stack(shares).mean(0)], 2)
        values.append(value)
        known[index] = boxes.intersect(value.hull(), node_box(node, known))
    output = values[function.output]
    generators = output.padded(first_error + causes.shape[2])
    with torch.no_grad():
        slopes = generators[:, :own]
        slopes = slopes + (causes @ generators[:, first_error:].abs()).copysign(slopes)
    return *known[function.output], output.centre, generators, output.slack, slopes.mT
