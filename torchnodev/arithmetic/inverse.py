"""The inverse of a matrix, with a bound on its error."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Ball, exact, outward


def inverse(matrices: Tensor) -> Ball:
    """Encloses the inverse of each matrix. The radius is NaN if it is singular, or nearly so.

    For any R, and E = I − R A, the difference D = A⁻¹ − R is E R + E D. If the rows of |E| sum to
    at most 1/2, then A is regular, and no entry of D is above twice the largest of |E R| in its
    column.
    """
    guess = torch.linalg.inv_ex(matrices).inverse
    with torch.no_grad():
        identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
        residual = exact(-guess).matmul(exact(matrices)).plus(exact(identity))
        size = outward(residual.centre.abs() + residual.radius)
        first, sums = outward(size @ guess.abs()), outward(size.sum(-1, keepdim=True))
        radius = outward(first + 2 * sums * first.amax(-2, keepdim=True))
        return Ball(guess, radius.where(sums.amax(-2, keepdim=True) <= 0.5, math.nan))
