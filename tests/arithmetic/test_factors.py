"""Ellipsoids by their factors, and bounds on norms, against exact fractions."""

import math

import numpy as np
import pytest
import torch

from tests.arithmetic.rationals import exactly
from torchnodev.arithmetic import chebyshev, ellipsoid

SIZE = 4


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64)


def scales():
    return draw(SIZE).mul(3).exp()


def is_semidefinite(matrix):
    """By elimination, in fractions."""
    if not len(matrix):
        return True
    pivot, row, rest = matrix[0, 0], matrix[0, 1:], matrix[1:, 1:]
    if pivot <= 0:
        return pivot == 0 and not row.any() and is_semidefinite(rest)
    return is_semidefinite(rest - np.outer(row, row) / pivot)


def squared(factor):
    return exactly(factor) @ exactly(factor).T


def of_factor(factor):
    return exactly(ellipsoid.of_factor(factor)) - squared(factor)


def factor_of(factor):
    shape = ellipsoid.of_factor(factor)
    return squared(ellipsoid.factor_of(shape)) - exactly(shape)


def total(factor):
    """The sum of an ellipsoid and itself is twice as wide. Whole numbers keep its shape exact."""
    whole = (factor * 2**20 / factor.abs().max()).round()
    shapes = [whole @ whole.T, 9 * whole @ whole.T]
    return exactly(ellipsoid.total(shapes, scales()[None])) - 16 * squared(whole)


def of_axes(factor):
    return exactly(ellipsoid.of_axes(factor[:, 0])) - squared(factor[:, 0].diag())


def around_box(factor):
    corner = factor[:, :1]
    return exactly(ellipsoid.around_box(corner[:, 0].abs(), scales())) - squared(corner)


def spectral_norm(factor):
    norm = exactly(ellipsoid.spectral_norm(factor)[None])[0]
    return norm**2 * np.eye(SIZE, dtype=int) - squared(factor)


# Each gives what its result has beyond the exact shape.
OPERATIONS = [of_factor, factor_of, total, of_axes, around_box, spectral_norm]


def holds(operation, columns, scale=1.0):
    factors = [draw(SIZE, columns) * scales()[:, None] * scale for _ in range(8)]
    return all(is_semidefinite(operation(factor)) for factor in factors)


@pytest.mark.parametrize(("columns", "scale"), [(1, 1), (3, 1), (9, 1), (2, 1e-170), (2, 1e10)])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_the_result_holds_the_exact_one(operation, columns, scale):
    assert holds(operation, columns, scale)


@pytest.mark.parametrize("operation", [of_factor, total, of_axes, around_box, spectral_norm])
def test_it_does_not_without_the_room_for_rounding(operation, monkeypatch):
    monkeypatch.setattr(ellipsoid, "gamma", lambda roundings: 0.0)
    monkeypatch.setattr(ellipsoid, "outward", lambda magnitude: magnitude)
    assert not holds(operation, 1)


def test_choleskys_factor_alone_is_too_small_and_is_refused(monkeypatch):
    shape = ellipsoid.of_factor(draw(SIZE, 9))
    assert not is_semidefinite(squared(torch.linalg.cholesky(shape)) - exactly(shape))
    monkeypatch.setattr(ellipsoid, "gamma", lambda roundings: 0.0)
    assert ellipsoid.factor_of(shape).isnan().all()


@pytest.mark.parametrize("share", [0, 1 - 1e-11, math.nan])
def test_a_wrong_proposal_for_a_factor_is_refused(share, monkeypatch):
    cholesky = torch.linalg.cholesky_ex

    def wrong(matrix):
        found = cholesky(matrix)
        found.L[-1, -1] *= share
        return found

    monkeypatch.setattr(torch.linalg, "cholesky_ex", wrong)
    assert ellipsoid.factor_of(ellipsoid.of_factor(draw(SIZE, 30))).isnan().all()


@pytest.mark.parametrize("entry", [2.0, math.inf, math.nan])
def test_a_matrix_that_is_no_shape_has_no_factor(entry):
    assert ellipsoid.factor_of(torch.tensor([[1, entry], [entry, 1]]).double()).isnan().all()


def test_a_flat_ellipsoid_of_many_states_has_a_close_factor():
    shape = ellipsoid.of_factor(draw(300, 2) * draw(300, 1).mul(5).exp())
    factor = ellipsoid.factor_of(shape)
    torch.testing.assert_close(factor.square().sum(1), shape.diag(), rtol=1e-8, atol=0)


def test_the_bound_on_a_norm_is_close():
    matrix = draw(50, 50)
    assert 1 <= ellipsoid.spectral_norm(matrix) / torch.linalg.matrix_norm(matrix, 2) < 1.15


def test_an_antiderivative_starts_at_zero_and_at_most_doubles_the_norm():
    polynomials = torch.eye(9, dtype=torch.float64)
    integrals = chebyshev.antiderivative(polynomials)
    start, end = chebyshev.at_ends(integrals)
    torch.testing.assert_close(start, 0 * start)
    torch.testing.assert_close(end, chebyshev.integral(polynomials))
    torch.testing.assert_close(chebyshev.derivative(integrals)[:-1], polynomials)
    assert (chebyshev.norm(integrals) <= 2).all()
