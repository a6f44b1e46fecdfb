"""Terms of second order through a layer, as monomials of the inputs.

An argument is its centre plus ℓ + r, where ℓ is linear in the inputs and r is all else. The product
of two such ℓ is a known polynomial. It can cancel between units, where noise of its size would not.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.functions.accuracy import allowance
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import Ball, gamma, outward
from torchnodev.arithmetic.zonotope import Zonotope, combination

_NODES = 6  # At which a function is interpolated.
# Between these radii, neither an overflow nor an underflow of the curvature matters.
_SHORTEST, _LONGEST = 1e-40, 1e80
_GAIN = 0.8  # A unit keeps its line, unless this share of the line's noise is more than is left.


class Parabola(NamedTuple):
    """A unit's output is Σ slope · argument + offset + curvature · ℓ₁ ℓ₂."""

    slopes: list[Tensor]
    offset: Ball
    curvature: Tensor | None = None

    def or_else(self, line: "Parabola") -> "Parabola":
        """For each unit, itself if that leaves less noise, and the line otherwise or for a NaN."""
        assert self.curvature is not None
        is_closer = self.offset.radius < _GAIN * line.offset.radius
        pairs = zip([*self.slopes, *self.offset], [*line.slopes, *line.offset], strict=True)
        *slopes, centre, radius = (own.where(is_closer, other) for own, other in pairs)
        return Parabola(slopes, Ball(centre, radius), self.curvature.where(is_closer, 0.0))

    def image(self, arguments: list[Zonotope], monomials: Monomials) -> Zonotope:
        image = combination(list(zip(self.slopes, arguments, strict=True)), self.offset)
        if self.curvature is None:
            return image
        lines = [_line(arguments[i], monomials.inputs) for i in (0, -1)]
        terms = monomials.product(*lines) * self.curvature[:, None]
        generators = image.padded(max(image.symbols, monomials.places.stop))
        margins = monomials.inputs, generators.shape[1] - monomials.places.stop
        sizes = self.curvature.abs() * lines[0].abs().sum(1) * lines[1].abs().sum(1)
        # The constant sums a product for each input. Halving, scaling and adding in are 3 more.
        slack = torch.add(image.slack, image.size + 2 * sizes, alpha=gamma(monomials.inputs + 4))
        generators = generators + pad(terms[:, 1:], (0, 0, *margins))
        return Zonotope(image.centre + terms[:, 0], generators, outward(slack))


def curved_function(function: ScalarFunction, argument: Zonotope, inputs: int) -> Parabola:
    """By a parabola. As in the flow, Cauchy's estimate bounds the error of the interpolation."""
    centre, (line, rest) = argument.centre, _radii(argument, inputs)
    radius = (line + rest).clamp_min(_SHORTEST)
    with torch.no_grad():
        node_error = (centre.abs() + radius) * gamma(chebyshev.ENTRY_ROUNDINGS + 3)
        disc, bound, absolute = function.analytic(Ball(centre, outward(radius + node_error)).box())
        error = ((radius[None] / disc) ** _NODES * bound).amin(0) * 2.0 ** (1 - _NODES)
        error = error.where(radius <= _LONGEST, torch.nan)
    # Where there is no bound, samples outside the function's domain would spoil the gradients.
    nodes = chebyshev.evaluation(_NODES, 2, centre.device)[:, 1, None, None] * error.isfinite()
    terms = chebyshev.through(function(torch.addcmul(centre, nodes, radius)))
    with torch.no_grad():
        # A sample is off by torch's error, and by its node's error times the function's slope.
        rounding = allowance(chebyshev.norm(terms), absolute)
        rounding = rounding + (node_error[None] * bound / disc).amin(0)
        error = 1.01 * (error + rounding * chebyshev.lebesgue(_NODES))
    slope, curvature = terms[1] / radius, 2 * terms[2] / radius / radius
    # With |r| ≤ ρ and |ℓ| ≤ λ, and ρ ≤ λ, the sum 2 ℓ r + r² lies within 2 λ ρ of ρ².
    shifts = torch.stack([terms[0], -terms[2], -slope * centre, curvature * rest * rest])
    error = error + chebyshev.norm(terms[3:]) + 2 * curvature.abs() * line.maximum(rest) * rest
    sizes = chebyshev.norm(terms) + chebyshev.norm(shifts)
    error = torch.add(error, sizes, alpha=chebyshev.product_rounding(_NODES))
    return Parabola([slope], Ball(shifts.sum(0), outward(error)), curvature)


def curved_product(left: Zonotope, right: Zonotope, inputs: int) -> Parabola:
    (line, rest), (other_line, other_rest) = _radii(left, inputs), _radii(right, inputs)
    centre = left.centre * right.centre
    error = rest * (other_line + other_rest) + line * other_rest + centre.abs() * gamma(1)
    offset = Ball(-centre, outward(error))
    return Parabola([right.centre, left.centre], offset, torch.ones_like(centre))


def _line(argument: Zonotope, inputs: int) -> Tensor:
    return argument.padded(max(argument.symbols, inputs))[:, :inputs]


def _radii(argument: Zonotope, inputs: int) -> tuple[Tensor, Tensor]:
    """Bounds on |ℓ| and on |r|."""
    line, others = argument.generators.abs().tensor_split([inputs], 1)
    return outward(line.sum(1)), outward(others.sum(1) + argument.slack)
