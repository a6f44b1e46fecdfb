"""Rules for linear systems, inverses, Cholesky factors and determinants.

A constant matrix is inverted once. One that depends on the input is eliminated step by step, so
there is no bound where a pivot may vanish. Matrices are the last two axes.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchnodev.arithmetic.inverse import inverse
from torchnodev.arithmetic.linear import Dense
from torchnodev.graph.builder import Builder, Part, Symbols
from torchnodev.graph.constants import Constant
from torchnodev.graph.operations.arithmetic import (
    Given,
    Rules,
    broadcast,
    divide,
    multiply,
    subtract,
)
from torchnodev.graph.operations.layers import Array
from torchnodev.graph.operations.pivots import row_ranks
from torchnodev.graph.operations.reductions import in_pairs, total
from torchnodev.graph.refusals import Refusal


def _transposed(matrix: Array) -> Any:
    return matrix.swapaxes(-1, -2)


def _identity(builder: Builder, size: int) -> Symbols:
    return builder.symbols(torch.eye(size, dtype=torch.float64))


def _over_one_batch(matrix: Symbols, right: Symbols) -> tuple[Symbols, Symbols]:
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    matrix, right = (broadcast(each, (*batch, *each.shape[-2:])) for each in (matrix, right))
    return matrix, right


def _solve_constant(builder: Builder, matrix: Tensor, right: Symbols) -> Symbols:
    value, error = inverse(matrix)
    if not error.isfinite().all():
        raise Refusal(
            "its matrix is singular, or too near to that for float64",
            "Rescale the matrix, or add a small multiple of the identity.",
        )
    size, columns = right.shape[-2:]
    shape = *np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]), columns, size
    vectors = broadcast(_transposed(right), shape)
    if matrix.numel() == size * size:
        linear = Dense(value.reshape(size, size), vectors.size // size, error=error.view(size, -1))
        return _transposed(builder.mapped(shape, linear, vectors))
    weight = Constant(value[..., None, :, :], error[..., None, :, :])
    terms = broadcast(vectors[..., None, :], (*shape, size))
    return _transposed(builder.linear(shape, Part(terms, weight)))


def _substituted(builder: Builder, matrix: Symbols, right: Symbols, is_unit: bool) -> Symbols:
    """Solves with the lower triangle of the matrix, and reads nothing else of it."""
    matrix, rest = _over_one_batch(matrix, right)
    rows = []
    for step in range(matrix.shape[-1]):
        row, rest = rest[..., :1, :], rest[..., 1:, :]
        rows.append(row if is_unit else divide(builder, row, matrix[..., step, step, None, None]))
        if rest.size:
            known = multiply(builder, matrix[..., step + 1 :, step, None], rows[-1])
            rest = subtract(builder, rest, known)
    return np.concatenate(rows, -2)


def _solve_triangular(
    builder: Builder,
    matrix: Array,
    right: Array,
    *,
    upper: bool,
    left: bool = True,
    unitriangular: bool = False,
) -> Symbols:
    if not left:
        system = _transposed(matrix), _transposed(right)
        solved = _solve_triangular(builder, *system, upper=not upper, unitriangular=unitriangular)
        return _transposed(solved)
    right = builder.symbols(right)
    if isinstance(matrix, Tensor):
        values = builder.constant(matrix)
        triangle = values.triu() if upper else values.tril()
        if unitriangular:
            triangle.diagonal(0, -2, -1).fill_(1)
        return _solve_constant(builder, triangle, right)
    if not upper:
        return _substituted(builder, matrix, right, unitriangular)
    # With its equations and unknowns in reverse order, the system is a lower one.
    solved = _substituted(builder, matrix[..., ::-1, ::-1], right[..., ::-1, :], unitriangular)
    return solved[..., ::-1, :]


def _triangular_solve(
    builder: Builder,
    right: Array,
    matrix: Array,
    upper: bool = True,
    transpose: bool = False,
    unitriangular: bool = False,
) -> tuple[Symbols, Symbols]:
    used = _transposed(matrix) if transpose else matrix
    solved = _solve_triangular(
        builder, used, right, upper=upper != transpose, unitriangular=unitriangular
    )
    return solved, _over_one_batch(builder.symbols(matrix), solved)[0]


def _pivot_order(values: Tensor) -> NDArray[np.int64]:
    """Sorting gives a permutation of the rows, whatever ranks are proposed."""
    return row_ranks(values).argsort(-1).numpy()


def _eliminated(builder: Builder, rows: Symbols, order: NDArray[np.int64]) -> Symbols:
    """The rows in that order, with zeros below the diagonal by Gaussian elimination."""
    order = np.broadcast_to(order, rows.shape[:-1])
    rows = np.take_along_axis(rows, order[..., None], -2)
    for step in range(rows.shape[-2] - 1):
        top, below = rows[..., step, None, step:], rows[..., step + 1 :, step:]
        multipliers = divide(builder, below[..., :1], top[..., :1])
        removed = multiply(builder, multipliers, top[..., 1:])
        below[..., 1:] = subtract(builder, below[..., 1:], removed)
        below[..., 0] = 0
    return rows


def _solve_general(builder: Builder, matrix: Array, right: Symbols, values: Tensor) -> Symbols:
    if isinstance(matrix, Tensor):
        return _solve_constant(builder, builder.constant(matrix), right)
    size = matrix.shape[-1]
    system = np.concatenate(_over_one_batch(matrix, right), -1)
    rows = _eliminated(builder, system, _pivot_order(values))
    return _solve_triangular(builder, rows[..., :size], rows[..., size:], upper=True)


def _solve(
    builder: Builder,
    matrix: Array,
    right: Array,
    *,
    left: bool = True,
    check_errors: bool = False,
    given: Given,
) -> Symbols:
    right, values = builder.symbols(right), given[0]
    if right.ndim == 1 or right.shape == tuple(matrix.shape[:-1]):
        return _solve_general(builder, matrix, right[..., None], values)[..., 0]
    if left:
        return _solve_general(builder, matrix, right, values)
    return _transposed(_solve_general(builder, _transposed(matrix), _transposed(right), values.mT))


def _inverse(
    builder: Builder, matrix: Symbols, *, check_errors: bool = False, given: Given
) -> Symbols:
    return _solve_general(builder, matrix, _identity(builder, matrix.shape[-1]), given[0])


def _cholesky(
    builder: Builder, matrix: Symbols, upper: bool = False, check_errors: bool = False
) -> tuple[Symbols, Symbols]:
    """The factor, and a status that is 0 where it exists and has no bound elsewhere.

    Like torch, it reads only the triangle that it returns.
    """
    rest, factor = (_transposed(matrix) if upper else matrix).copy(), np.zeros_like(matrix)
    for step in range(matrix.shape[-1]):
        pivot = rest[..., :1, 0]
        factor[..., step, step] = builder.function(pivot, "sqrt")[..., 0]
        inverse_root = builder.function(pivot, "power", -0.5)
        if rest.shape[-1] > 1:
            column = multiply(builder, rest[..., 1:, 0], inverse_root)
            factor[..., step + 1 :, step], rest = column, rest[..., 1:, 1:]
            # The diagonal is apart, as a square has tighter bounds than a product.
            size = rest.shape[-1]
            for rows, columns in np.diag_indices(size), np.tril_indices(size, -1):
                if rows.size:
                    known = builder.product(column[..., rows], column[..., columns])
                    rest[..., rows, columns] = subtract(builder, rest[..., rows, columns], known)
    # The last pivot is computed from all others, so its inverse root needs them all to be positive.
    status = builder.function(inverse_root[..., 0], "check", -math.inf, math.inf)
    return _transposed(factor) if upper else factor, status


def _cholesky_solve(builder: Builder, right: Array, factor: Array, upper: bool = False) -> Symbols:
    lower = _transposed(factor) if upper else factor
    half = _solve_triangular(builder, lower, right, upper=False)
    return _solve_triangular(builder, _transposed(lower), half, upper=True)


def _signed_pivots(builder: Builder, matrix: Symbols, values: Tensor) -> Symbols:
    """Numbers whose product is the determinant: each exchange of rows has negated the first."""
    order = _pivot_order(values)
    signs = np.ones(order.shape)
    signs[..., 0] = (-1) ** np.triu(order[..., :, None] > order[..., None, :]).sum((-2, -1))
    pivots = _eliminated(builder, matrix, order).diagonal(0, -2, -1)
    return multiply(builder, pivots, torch.from_numpy(signs))


def _determinant(builder: Builder, matrix: Symbols, *, given: Given) -> Symbols:
    if matrix.shape[-1] <= 3:
        return _by_cofactors(builder, matrix)
    return in_pairs(_signed_pivots(builder, matrix, given[0]), builder.product)


def _by_cofactors(builder: Builder, matrix: Symbols) -> Symbols:
    """It divides by nothing, so it has a bound at a singular matrix too."""
    size = matrix.shape[-1]
    if size == 1:
        return matrix[..., 0, 0]
    minors = np.stack([np.delete(matrix[..., 1:, :], column, -1) for column in range(size)], -3)
    terms = builder.product(matrix[..., 0, :], _by_cofactors(builder, minors))
    signs = Constant(builder.constant((-1) ** torch.arange(size)))
    return builder.linear(matrix.shape[:-2], Part(terms, signs))


def _log_determinant(builder: Builder, matrix: Symbols, *, given: Given) -> tuple[Symbols, Symbols]:
    pivots = _signed_pivots(builder, matrix, given[0])
    sign = in_pairs(builder.function(pivots, "sign"), builder.product)
    return sign, total(builder, builder.function(builder.function(pivots, "abs"), "log"))


RULES: Rules = {
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
    "linalg_solve_triangular": _solve_triangular,
    "triangular_solve": _triangular_solve,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda b, factor, upper=False: _cholesky_solve(
        b, _identity(b, factor.shape[-1]), factor, upper
    ),
}
