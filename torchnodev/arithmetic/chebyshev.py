"""Polynomials on [−1, 1], as their coefficients on the Chebyshev polynomials T₀, T₁, …

The coefficients run along a tensor's first axis. As |T_k| ≤ 1, the sum of their magnitudes, the
`norm`, bounds the polynomial. The norm of a product is at most the product of the norms.
"""

import math
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma

# An entry of `evaluation` is within this many roundings of the cosine that it stands for.
ENTRY_ROUNDINGS = 8


def constant(build: Callable[..., Any]) -> Callable[..., Tensor]:
    """Keeps the array that `build` makes, as a tensor. It gains a last argument, the device."""

    @lru_cache(maxsize=256)
    @wraps(build)
    def cached(*arguments: Any) -> Tensor:
        with torch.inference_mode(False):
            values = np.ascontiguousarray(build(*arguments[:-1]), dtype=np.float64)
            return torch.tensor(values, device=arguments[-1])

    return cached


def nodes(count: int) -> np.ndarray:
    """The roots of T_count, from right to left."""
    return vandermonde(count, 2)[:, 1]


def vandermonde(count: int, terms: int) -> np.ndarray:
    """The (count, terms) values of T_k at the nodes: cos(k (2j + 1) π / (2 count))."""

    def cosine(multiple: int) -> float:
        # The angle is reduced in integers, so that its rounding stays that of a quarter turn.
        multiple = abs((multiple + 2 * count) % (4 * count) - 2 * count)
        return math.sin((count - multiple) * math.pi / (2 * count))

    return np.array([[cosine(k * (2 * j + 1)) for k in range(terms)] for j in range(count)])


def inverse_vandermonde(count: int) -> np.ndarray:
    """From values at the nodes to the coefficients of the polynomial through them."""
    matrix = vandermonde(count, count).T * 2 / count
    matrix[0] /= 2
    return matrix


evaluation, interpolation = constant(vandermonde), constant(inverse_vandermonde)


def lebesgue(count: int) -> float:
    """How much interpolation can magnify errors in the values (Rivlin 1974, theorem 1.2)."""
    return 1 + 2 / math.pi * math.log(count)


def transform(matrix: Tensor, polynomial: Tensor) -> Tensor:
    """A matrix applied along the first axis."""
    return torch.mm(matrix, polynomial.flatten(1)).view(len(matrix), *polynomial.shape[1:])


def norm(polynomial: Tensor) -> Tensor:
    return polynomial.abs().sum(0)


def at_nodes(polynomial: Tensor, count: int) -> Tensor:
    return transform(evaluation(count, len(polynomial), polynomial.device), polynomial)


def node_rounding(terms: int) -> float:
    """The error of `at_nodes` over the norm: one rounding a term, and those of a cosine."""
    return gamma(terms + ENTRY_ROUNDINGS)


def through(values: Tensor) -> Tensor:
    """The polynomial that has these values at the nodes."""
    return transform(interpolation(len(values), values.device), values)


def product(
    left: Tensor, right: Tensor, multiply: Callable[[Tensor, Tensor], Tensor] = torch.mul
) -> Tensor:
    """All terms of the product, entry by entry or, with `torch.matmul`, as matrices."""
    if len(left) == 1 or len(right) == 1:
        return multiply(left, right)
    count = len(left) + len(right) - 1
    return through(multiply(at_nodes(left, count), at_nodes(right, count)))


def product_rounding(terms: int, inner: int = 1) -> float:
    """The norm of the rounding error of a `product`, over the product of its factors' norms.

    The two evaluations meet `terms` + 1 roundings together, their product `inner`, and the
    interpolation `terms` + 2; all three have rounded entries. Each of the `terms` coefficients is a
    sum of values whose weights have magnitudes that add up to at most 2.
    """
    return gamma(2 * terms * (2 * terms + 3 + inner + 3 * ENTRY_ROUNDINGS))


@constant
def _derivative(terms: int) -> np.ndarray:
    return np.pad(chebyshev.chebder(np.eye(terms)), ((0, 1), (0, 0))).round()


def derivative(polynomial: Tensor) -> Tensor:
    """With as many terms. By Markov's inequality, T_k gives a norm of k²."""
    return transform(_derivative(len(polynomial), polynomial.device), polynomial)


def derivative_error(polynomial: Tensor) -> Tensor:
    """The norm of the rounding error of `derivative`, whose weights are exact and not negative."""
    return norm(derivative(polynomial.abs())) * gamma(len(polynomial))


@constant
def _integral(terms: int) -> list[list[float]]:
    return [[0 if k % 2 else 2 / (1 - k * k) for k in range(terms)]]


def integral(polynomial: Tensor) -> Tensor:
    """Over [−1, 1]."""
    return transform(_integral(len(polynomial), polynomial.device), polynomial)[0]


@constant
def _antiderivative(terms: int) -> np.ndarray:
    return chebyshev.chebint(np.eye(terms), lbnd=-1)


def antiderivative(polynomial: Tensor) -> Tensor:
    """The integral from −1, with one more term. Its norm is at most twice the polynomial's."""
    return transform(_antiderivative(len(polynomial), polynomial.device), polynomial)


@constant
def _ends(terms: int) -> list[list[int]]:
    return [[(-1) ** k for k in range(terms)], [1] * terms]


def at_ends(polynomial: Tensor) -> Tensor:
    """The values at −1 and at 1."""
    return transform(_ends(len(polynomial), polynomial.device), polynomial)


def end_rounding(terms: int) -> float:
    """The error of `at_ends` over the norm. Each end is a sum of the terms, with signs."""
    return gamma(terms)


def at_points(polynomial: Tensor, points: Tensor) -> Tensor:
    """The values at points that broadcast against a coefficient."""
    basis = [torch.ones_like(points), points]
    while len(basis) < len(polynomial):
        basis.append(2 * points * basis[-1] - basis[-2])
    return (torch.stack(basis[: len(polynomial)]) * polynomial).sum(0)


def point_rounding(terms: int) -> float:
    """The error of `at_points` over the norm, if each point is off by at most 8 roundings.

    An error in the point, or one of at most 4 roundings in a step of the recurrence, grows to no
    more than k² times itself in T_k, over all steps. The sum has `terms` roundings.
    """
    return gamma(13 * terms**2)


class Line(NamedTuple):
    """A polynomial as a straight line, and a bound on the rest."""

    ends: Tensor  # The line's values at −1 and at 1.
    rest: Tensor

    @classmethod
    def of(cls, polynomial: Tensor) -> "Line":
        return cls(at_ends(polynomial[:2]), norm(polynomial[2:]))


@constant
def _line_at_nodes(count: int) -> np.ndarray:
    return np.stack([1 - nodes(count), 1 + nodes(count)], 1) / 2


def line_at_nodes(ends: Tensor, count: int) -> Tensor:
    return transform(_line_at_nodes(count, ends.device), ends)


@constant
def _taylor_bounds(terms: int) -> list[np.ndarray]:
    derivatives = (chebyshev.chebder(np.eye(terms), order) for order in range(1, terms))
    return [part.round().sum(0) / math.factorial(k) for k, part in enumerate(derivatives, 1)]


def taylor_bounds(polynomial: Tensor) -> Tensor:
    """Bounds on |p⁽ᵏ⁾| / k! for k = 1, 2, …, as every derivative of T_j is greatest at 1."""
    return transform(_taylor_bounds(len(polynomial), polynomial.device), polynomial.abs())
