"""Ellipsoids about zero, which hold many small generators and never wrap under a linear map.

A shape matrix P stands for the row vectors x with |x z| ≤ √(zᵀ P z) for every column z. It has the
axes (..., size, size). Each function returns a shape that holds the exact result, despite rounding.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma, outward

_BLOCK = 192
_SQUARINGS, _SMALL = 3, 0.3  # A bound on a norm is worth no more work once it is this small.


def around(generators: Tensor, metric: Tensor) -> Tensor:
    """The shape round (..., count, size) generators.

    By Cauchy and Schwarz, Σ |g z| ≤ √(Σ w) √(Σ (g z)² / w) for any positive weights w. The
    generators' lengths in the `metric`, a weight for each entry, make the least ellipsoid.
    """
    lengths = outward(generators.square() @ metric.mT).sqrt()
    shape = _symmetric(generators, generators * (outward(lengths.sum(-2, keepdim=True)) / lengths))
    return _covered(shape, _diagonal(shape), generators.shape[-2] + 3)


def around_box(radii: Tensor, metric: Tensor) -> Tensor:
    """The shape round a box with (size,) radii, as `around` would give it."""
    lengths = outward(radii.square() * metric).sqrt()
    return of_axes(outward(radii * (lengths.sum() / lengths).sqrt()))


def of_axes(axes: Tensor) -> Tensor:
    """The shape with these (size,) half axes."""
    return outward(axes.square()).diag()


def of_factor(factor: Tensor) -> Tensor:
    """The shape round the vectors `factor` @ z, over all z of length at most 1."""
    shape = _symmetric(factor.mT, factor.mT)
    return _covered(shape, _diagonal(shape), factor.shape[-1])


def factor_of(shape: Tensor) -> Tensor:
    """A factor whose ellipsoid holds that of a (size, size) shape, or NaN.

    Cholesky's method proposes one for a slightly larger shape, with the diagonal scaled to 1. If no
    row of the residual adds up to that margin, the difference is semidefinite (Gershgorin).
    """
    size, scale = len(shape), hull(shape)
    unit, margin = shape / scale / scale.mT, gamma(64 * (len(shape) + 8) * len(shape))
    larger = unit + margin * torch.eye(size, dtype=shape.dtype, device=shape.device)
    factor = torch.linalg.cholesky_ex(larger).L
    with torch.no_grad():
        residual = (_symmetric(factor.mT, factor.mT) - larger).abs()
        # Each entry of the residual is off by at most size + 8 roundings of a number near 1.
        holds = (residual + residual.mT).sum(1).max() / 2 + gamma(2 * (size + 8) * size) < margin
    return (factor * scale.mT).where(holds, math.nan)


def spectral_norm(matrix: Tensor, squarings: int = _SQUARINGS) -> Tensor:
    """An upper bound on it, even if each entry was off by a few roundings.

    The Frobenius norm is one. That of MᵀM is a closer one on its square, and so on.
    """
    frobenius = outward(outward(matrix.square().sum()).sqrt())
    if not squarings or not frobenius > _SMALL ** (2 ** (_SQUARINGS - squarings)):
        return frobenius
    square = spectral_norm(_symmetric(matrix, matrix), squarings - 1)
    return outward(outward(square + frobenius.square() * gamma(len(matrix) + 16)).sqrt())


def image(shape: Tensor, matrix: Tensor) -> Tensor:
    """The shape round x @ matrix."""
    size = (hull(shape) @ matrix.abs()).square()
    return _covered(matrix.mT @ shape @ matrix, size, 2 * shape.shape[-1])


def total(shapes: Sequence[Tensor], metric: Tensor) -> Tensor:
    """The shape round the sum of ellipsoids, weighted as in `around`."""
    lengths = [outward(_diagonal(shape) @ metric.mT).sqrt() for shape in shapes]
    whole = outward(sum(lengths[1:], lengths[0]))
    shape = shapes[0] * (whole / lengths[0])
    for other, length in zip(shapes[1:], lengths[1:], strict=True):
        shape = torch.addcmul(shape, other, whole / length)
    return _covered(shape, _diagonal(shape), len(shapes) + 1)


def hull(shape: Tensor) -> Tensor:
    """The (..., 1, size) radii of the box round it."""
    return outward(_diagonal(shape)).sqrt()


def radii(shape: Tensor, columns: Tensor) -> Tensor:
    """The (..., 1, count) bounds on |x z| for (..., size, count) columns z."""
    return outward(((shape @ columns) * columns).sum(-2, keepdim=True)).sqrt()


def _symmetric(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right, where that is symmetric. A large one gets half of its blocks by mirroring."""
    size = left.shape[-1]
    if size <= _BLOCK:
        return left.mT @ right
    product = left.new_empty(*left.shape[:-2], size, size)
    for start in range(0, size, _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = left[..., rows].mT @ right[..., : rows.stop]
        product[..., rows, : rows.stop], product[..., :start, rows] = block, block[..., :start].mT
    return product


def _diagonal(shape: Tensor) -> Tensor:
    return shape.diagonal(dim1=-2, dim2=-1)[..., None, :]


def _covered(shape: Tensor, size: Tensor, roundings: int) -> Tensor:
    """A computed shape, with room for its rounding on its diagonal.

    If entry (i, j) is off by γ √(size_i size_j), then zᵀ P z is off by at most γ n Σ size_i z_i².
    The room also covers the two roundings here, and the 2 n of a later `radii`.
    """
    entries = shape.shape[-1]
    room = gamma(2 * (roundings + 2 + 2 * entries)) * entries
    return (shape + shape.mT) / 2 + outward(size * room)[..., 0, :].diag_embed()
