"""A zonotope through a flow whose tube CTMM has found, so that its entries stay related.

Two trajectories in the tube differ by e, with e' = A(t) e and A(t) within the Jacobian bounds, by
the mean value theorem. So x(T) = c(T) + Φ (x − c) for the start box's centre c, with Φ in an
interval matrix: the sensitivity. Like CTMM, this holds up to a solver's tolerance.
"""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Ball, Box
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.flows.embedding import TOLERANCE

_LARGEST_EXPONENT = 500.0  # Beyond it the sensitivity may overflow, and is of no use.
_ROUNDING = 1e-13  # Of a product with a matrix, relative to the size of its terms.


def sensitivity(jacobians: Box, duration: float) -> Ball:
    """(cells, size, size), from bounds (cells, stretches, size, size) on equally long stretches.

    Let M be the Jacobian's centre with its entries off the diagonal made positive, and R its
    radius. Term by term in the Dyson series, Φ is within exp((M + R) t) − exp(M t) of the centre's
    exponential.
    """
    centre, radius = (duration * part for part in jacobians.ball())
    is_usable = (centre.abs() + radius).sum(3).amax((1, 2)) < _LARGEST_EXPONENT
    centre, radius = (part.where(is_usable[:, None, None, None], 0) for part in (centre, radius))
    is_diagonal = torch.eye(centre.shape[-1], dtype=torch.bool, device=centre.device)
    positive = centre.where(is_diagonal, centre.abs())
    middle, least, most = torch.stack([centre, positive, positive + radius]).matrix_exp()
    spread = (most - least).abs() + TOLERANCE * most.abs()
    total = Ball(middle[:, 0], spread[:, 0].where(is_usable[:, None, None], math.nan))
    for stretch in range(1, centre.shape[1]):
        total = Ball(middle[:, stretch], spread[:, stretch]).matmul(total)
    return total


def image(start: Zonotope, box: Ball, transition: Ball, centre_end: Box, end: Box) -> Zonotope:
    """The states at the flow's end, of those that start in both `start` and `box`.

    `centre_end` encloses the end of the box's centre, and `end` that of the whole box. An entry
    for which the sensitivity gains nothing is just that of `end`.
    """

    def times(matrix: Tensor, vector: Tensor) -> Tensor:
        return (matrix @ vector[..., None])[..., 0]

    reference, whole = centre_end.ball(), end.ball()
    centre = reference.centre + times(transition.centre, start.centre - box.centre)
    slack = reference.radius + times(transition.radius, box.radius)
    slack += times(transition.centre.abs(), start.slack + _ROUNDING * start.size)
    generators = start.generators @ transition.centre.mT
    gains = (slack < whole.radius) & (centre + generators.sum(1)).isfinite()
    return Zonotope(
        centre.where(gains, whole.centre),
        generators.where(gains[:, None], 0),
        slack.where(gains, whole.radius),
    )
