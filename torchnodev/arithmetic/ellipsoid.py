"""Ellipsoids about zero, which hold many small generators and never wrap under a linear map.

A shape matrix P stands for the row vectors x with |x z| ≤ √(zᵀ P z) for every column z. It has the
axes (..., size, size). Each function returns a shape that holds the exact result, despite rounding.
"""

from torch import Tensor

from torchnodev.arithmetic.rounding import gamma, outward


def around(generators: Tensor, metric: Tensor) -> Tensor:
    """The shape round (..., count, size) generators.

    By Cauchy and Schwarz, Σ |g z| ≤ √(Σ w) √(Σ (g z)² / w) for any positive weights w. The
    generators' lengths in the `metric`, a weight for each entry, make the least ellipsoid.
    """
    lengths = outward(generators.square() @ metric.mT).sqrt()
    shape = generators.mT @ (generators * (outward(lengths.sum(-2, keepdim=True)) / lengths))
    return _covered(shape, _diagonal(shape), generators.shape[-2] + 3)


def image(shape: Tensor, matrix: Tensor) -> Tensor:
    """The shape round x @ matrix."""
    size = (hull(shape) @ matrix.abs()).square()
    return _covered(matrix.mT @ shape @ matrix, size, 2 * shape.shape[-1])


def plus(first: Tensor, second: Tensor, metric: Tensor) -> Tensor:
    """The shape round the sum of two ellipsoids, weighted as in `around`."""
    one, other = (outward(_diagonal(shape) @ metric.mT).sqrt() for shape in (first, second))
    total = outward(one + other)
    shape = first * (total / one) + second * (total / other)
    return _covered(shape, _diagonal(shape), 3)


def hull(shape: Tensor) -> Tensor:
    """The (..., 1, size) radii of the box round it."""
    return outward(_diagonal(shape)).sqrt()


def radii(shape: Tensor, columns: Tensor) -> Tensor:
    """The (..., 1, count) bounds on |x z| for (..., size, count) columns z."""
    return outward(((shape @ columns) * columns).sum(-2, keepdim=True)).sqrt()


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
