"""Zonotopes that are quadratic in the inputs, against exact fractions."""

from itertools import combinations, product

import numpy as np
import pytest
import torch

from tests.arithmetic.rationals import exactly
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import Box
from torchnodev.arithmetic.zonotope import Zonotope

# The second of four inputs is fixed.
MONOMIALS = Monomials(Box(torch.zeros(1, 4), torch.tensor([[1.0, 0, 1, 1]])))
VARYING = [0, 2, 3]
GRID = exactly(torch.tensor(list(product([-1, -0.5, 0, 0.5, 1], repeat=3))).double())


def symbols(inputs):
    """The values of the inputs' symbols, and of their monomials."""
    whole = np.insert(inputs, 1, 0, axis=1)
    pairs = [whole[:, i] * whole[:, j] for i, j in combinations(VARYING, 2)]
    return whole, np.column_stack([2 * inputs**2 - 1, *pairs])


def zonotope(curvature, noise):
    scales = torch.tensor([1, 0, 1, 1, *[curvature] * 6, noise], dtype=torch.float64)
    generators = torch.randn(1, 11, 30, dtype=torch.float64) * scales[:, None]
    centre = torch.randn(1, 30, dtype=torch.float64)
    return Zonotope(centre, generators, noise * torch.rand_like(centre))


def reached(zonotope):
    generators = exactly(zonotope.generators[0])
    values = exactly(zonotope.centre) + np.column_stack(symbols(GRID)) @ generators[:-1]
    noise = abs(generators[-1]) + exactly(zonotope.slack[0])
    return values.min(0) - noise, values.max(0) + noise


def test_the_product_of_two_linear_forms():
    left, right = torch.randint(-9, 9, (2, 4, 5)).double()
    inputs, monomials = symbols(GRID)
    terms = exactly(MONOMIALS.product(left, right))
    assert (
        terms[0] + monomials @ terms[1:] == inputs @ exactly(left) * (inputs @ exactly(right))
    ).all()


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("curvature", [1e-15, 0.03, 0.3, 10])
def test_the_hull_holds_the_polynomial_and_is_no_wider_than_the_plain_one(curvature, noise):
    found = zonotope(curvature, noise)
    hull, plain, (least, greatest) = MONOMIALS.hull(found), found.hull(), reached(found)
    assert (exactly(hull.lower) <= least).all() and (greatest <= exactly(hull.upper)).all()
    assert (plain.lower <= hull.lower).all() and (hull.upper <= plain.upper).all()


def test_the_hull_of_a_monotone_polynomial_is_exact():
    found = zonotope(0.01, 0.1)
    found.generators[:, VARYING] += found.generators[:, VARYING].sign()
    for end, truth in zip(MONOMIALS.hull(found), reached(found), strict=True):
        np.testing.assert_allclose(end[0], truth.astype(float), atol=1e-7)


def test_many_varying_inputs_get_no_monomials():
    assert Monomials(Box(torch.zeros(1, 100), torch.ones(1, 100))).count == 0
