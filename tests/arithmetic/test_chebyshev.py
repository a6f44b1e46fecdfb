"""Chebyshev polynomials and their rounding errors, against exact fractions and mpmath."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from numpy.polynomial import chebyshev as series

from tests.arithmetic.functions.exact import mp
from tests.arithmetic.rationals import exactly
from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.rounding import UNIT, gamma

GRID = torch.linspace(-1, 1, 401, dtype=torch.float64)


def polynomials(terms, count=10):
    return torch.randn(terms, count, dtype=torch.float64)


def on_grid(polynomial):
    return torch.from_numpy(series.chebval(GRID.numpy(), polynomial.numpy())).T


@pytest.mark.parametrize("count", [1, 3, 6, 10, 15, 64])
def test_the_basis_at_the_nodes_is_within_its_roundings(count):
    for (node, degree), value in np.ndenumerate(chebyshev.vandermonde(count, 16)):
        truth = mp.cospi(mp.mpf(degree * (2 * node + 1)) / (2 * count))
        assert abs(value - truth) <= gamma(chebyshev.ENTRY_ROUNDINGS) * abs(truth)


@pytest.mark.parametrize(("first", "second"), [(2, 2), (4, 6), (8, 8), (1, 8)])
def test_a_product_is_off_by_no_more_than_its_rounding(first, second):
    left, right = polynomials(first), polynomials(second)
    found, truth = (
        exactly(chebyshev.product(left, right)),
        0 * exactly(polynomials(first + second - 1)),
    )
    for i, j in np.ndindex(first, second):
        for degree in i + j, abs(i - j):
            truth[degree] += exactly(left[i]) * exactly(right[j]) / 2
    allowed = chebyshev.norm(left) * chebyshev.norm(right) * chebyshev.product_rounding(len(truth))
    errors = abs(found - truth).sum(0)
    assert (errors > 0).all() and (errors <= exactly(allowed)).all()


def test_a_product_of_matrices_keeps_their_order():
    left, right = polynomials(3, 6).view(3, 2, 3), polynomials(4, 6).view(4, 3, 2)
    both = chebyshev.product(left, right, torch.matmul)
    values = [chebyshev.at_points(p, torch.tensor([[0.3]]).double()) for p in (left, right, both)]
    torch.testing.assert_close(values[0] @ values[1], values[2])


@pytest.mark.parametrize("terms", [2, 8, 16])
def test_values_at_rounded_points_are_off_by_no_more_than_their_rounding(terms):
    polynomial, points = polynomials(terms, 41), GRID[::10]
    found = exactly(chebyshev.at_points(polynomial, points))
    allowed = exactly(chebyshev.norm(polynomial) * chebyshev.point_rounding(terms))
    meant = exactly(points) * (1 - 8 * Fraction(UNIT))
    assert (abs(found - series.chebval(meant, exactly(polynomial), tensor=False)) <= allowed).all()


def test_calculus_agrees_with_numpy():
    polynomial = polynomials(9)
    terms, values = polynomial.numpy(), on_grid(polynomial)
    np.testing.assert_allclose(chebyshev.derivative(polynomial)[:-1], series.chebder(terms))
    area = series.chebval(1, series.chebint(terms, lbnd=-1))
    np.testing.assert_allclose(chebyshev.integral(polynomial), area)
    torch.testing.assert_close(chebyshev.at_ends(polynomial), values[[0, -1]])
    torch.testing.assert_close(chebyshev.through(chebyshev.at_nodes(polynomial, 9)), polynomial)


def test_a_polynomial_keeps_within_the_rest_of_its_line():
    polynomial = polynomials(5)
    (start, end), rest = line = chebyshev.Line.of(polynomial)
    straight = torch.lerp(start, end, (GRID[:, None] + 1) / 2)
    assert ((on_grid(polynomial) - straight).abs() <= rest + 1e-14).all()
    at_nodes = chebyshev.line_at_nodes(line.ends, 5)
    torch.testing.assert_close(at_nodes, chebyshev.at_nodes(polynomial[:2], 5))


def test_taylor_bounds_hold_and_are_reached_by_positive_terms():
    polynomial = polynomials(8)
    polynomial[:, 0].abs_()
    for order, bound in enumerate(chebyshev.taylor_bounds(polynomial), 1):
        derivative = torch.from_numpy(series.chebder(polynomial.numpy(), order))
        greatest = on_grid(derivative).abs().amax(0) / math.factorial(order)
        assert (greatest <= bound * (1 + 1e-14)).all()
        assert greatest[0] == pytest.approx(bound[0].item())


@pytest.mark.parametrize("count", [2, 6, 10])
def test_the_lebesgue_constant_bounds_what_interpolation_magnifies(count):
    cardinal = on_grid(chebyshev.through(torch.eye(count, dtype=torch.float64)))
    assert 0.95 < cardinal.abs().sum(1).max() / chebyshev.lebesgue(count) <= 1
