"""The matrix exponential with a bound on its error, batched over leading axes.

A matrix here is square, and only its first `states` rows may be non-zero: [[A, B], [0, 0]]. The
series then converges at the rate of A alone, however large B is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Ball, exact, gamma, is_rigorous, round_up

_DEGREE = 15  # At a rate of 1/2 the series' tail is below 1e-17.
_MAX_SQUARINGS = 100


class Majorant(NamedTuple):
    """Bounds on the powers of a non-negative matrix P, entry by entry.

    Take any positive weights w with A w ≤ rate · w. Then P**j ≤ rate**(j − 2) · outer for j ≥ 2,
    where outer[i, l] = (A w)[i] · max_k P[k, l] / w[k].
    """

    rate: Tensor  # (batch, 1, 1)
    outer: Tensor
    excess: Tensor  # At least exp(P) − I.
    growth: Tensor  # At least exp(P).

    @classmethod
    def of(cls, magnitude: Tensor, states: int) -> "Majorant":
        """For (batch, size, size) matrices."""
        square, ones = magnitude[..., :states], torch.ones_like(magnitude[..., :1])
        # Steps toward the leading eigenvector, so that the states' units do not inflate the rate.
        weights = ones
        for _ in range(3):
            weights = torch.baddbmm(ones, square, weights[:, :states], alpha=8)
        product = round_up(torch.bmm(square, weights[:, :states]), states + 4)
        rate = (product / weights).amax(-2, keepdim=True)
        outer = product * (magnitude / weights).amax(-2, keepdim=True)
        # Σ_{j≥2} rate**(j − 2) / j! ≤ exp(rate) / 2, with room for the error of torch's exp.
        excess = round_up(torch.addcmul(magnitude, outer, rate.exp(), value=0.501), 6)
        return cls(rate, outer, excess, round_up(excess + _identity(magnitude), 1))

    def taylor_error(self, degree: int, more_roundings: int = 0) -> Tensor:
        """A bound on |taylor(X, degree) − exp(X)| for |X| ≤ P, plus `more_roundings` of exp(P)."""
        roundings = (degree + 1) * (self.outer.shape[-1] + 3) + more_roundings
        # Σ_{j>d} rate**(j − 2) / j! ≤ rate**(d − 1) exp(rate) / (d + 1)!, doubled for its rounding.
        tail = self.rate.pow(degree - 1) * self.rate.exp()
        rounding = self.growth * gamma(roundings + 4)
        return torch.addcmul(rounding, self.outer, tail, value=2 / math.factorial(degree + 1))


def taylor(matrices: Tensor, square: Tensor, degree: int) -> Tensor:
    """Σ_{j≤degree} X**j / j! for (batch, size, size) matrices, by Horner's rule in X³.

    The degree is a multiple of 3. No term meets more than (degree + 1)(size + 3) roundings.
    """
    cube = square @ matrices
    powers = torch.stack([_identity(matrices).expand_as(matrices), matrices, square])
    factors = matrices.new_tensor([1 / math.factorial(order) for order in range(degree)])
    blocks = list(torch.tensordot(factors.view(-1, 3), powers, 1))
    total = torch.add(blocks.pop(), cube, alpha=1 / math.factorial(degree))
    while blocks:
        total = torch.baddbmm(blocks.pop(), cube, total)
    return total


def exponential(matrices: Ball, states: int) -> Ball:
    """A ball round exp(X) for every X in a ball of (batch, size, size) matrices."""
    if not is_rigorous(matrices.centre):
        return exact(matrices.centre.matrix_exp())
    radius = matrices.radius.clone()
    radius[:, states:] = 0
    magnitude = round_up(matrices.centre.abs() + radius, 1)
    rate = magnitude[..., :states].sum(-1).nan_to_num(0.0, 0.0).max().item()
    squarings = min(max(math.frexp(rate)[1] + 1, 0), _MAX_SQUARINGS)
    scale = 2.0**-squarings
    majorant = Majorant.of(round_up(magnitude * scale, 0), states)
    # Term by term, |exp(X + D) − exp(X)| ≤ exp(P) |D| exp(P) when |X| + |D| ≤ P.
    shift = majorant.growth @ round_up(radius * scale, 0) @ majorant.growth
    radius = round_up(shift + majorant.taylor_error(_DEGREE), 2 * radius.shape[-1] + 1)
    # The last rows are those of the identity, exactly.
    moving = (torch.arange(radius.shape[-1], device=radius.device) < states)[:, None]
    scaled = matrices.centre * scale
    result = Ball(taylor(scaled, scaled @ scaled, _DEGREE), radius * moving)
    for _ in range(squarings):
        centre, radius = result.matmul(result)
        result = Ball(centre, radius * moving)
    return result


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
