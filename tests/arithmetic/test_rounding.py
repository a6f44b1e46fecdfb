"""Rounding is checked in exact rational arithmetic."""

import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.hand_graphs import tensor
from torchnodev.arithmetic import rounding
from torchnodev.arithmetic.rounding import Ball, Box, add_down, add_up, cast_down, cast_up, exact

numbers = st.floats(-1e100, 1e100)


def holds(ball, value):
    return abs(Fraction(ball.centre.item()) - value) <= Fraction(ball.radius.item())


@given(numbers, numbers)
def test_directed_sums_are_the_nearest_floats(a, b):
    low, high = add_down(tensor(a), tensor(b)).item(), add_up(tensor(a), tensor(b)).item()
    assert Fraction(low) <= Fraction(a) + Fraction(b) <= Fraction(high)
    assert high in (low, math.nextafter(low, math.inf))


def test_an_overflowing_sum_keeps_a_finite_lower_bound():
    assert add_down(tensor(1.7e308), tensor(1.7e308)).item() == torch.finfo(torch.float64).max


@given(numbers, numbers)
def test_end_points_survive_the_way_through_a_ball(a, b):
    ball = Box(tensor(min(a, b)), tensor(max(a, b))).ball()
    assert holds(ball, Fraction(a)) and holds(ball, Fraction(b))
    lower, upper = ball.box()
    assert Fraction(lower.item()) <= Fraction(ball.centre.item()) - Fraction(ball.radius.item())
    assert upper >= max(a, b)


def test_a_tiny_lower_end_is_kept():
    assert Box(tensor(-1e-20), tensor(1.0)).ball().box().lower <= -1e-20


@given(numbers)
def test_casts_round_outwards(a):
    assert (
        cast_down(tensor(a), torch.float32).item() <= a <= cast_up(tensor(a), torch.float32).item()
    )


def dot_is_enclosed(pairs):
    left, right = (exact(tensor(column)) for column in zip(*pairs, strict=True))
    return holds(left.matmul(right), sum(Fraction(a) * Fraction(b) for a, b in pairs))


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=30))
def test_dot_products_are_enclosed(pairs):
    assert dot_is_enclosed(pairs)


def test_a_dot_product_escapes_without_its_rounding_term(monkeypatch):
    pairs = [(0.1, 0.3), (0.7, 1e8), (-0.7, 1e8)]
    assert dot_is_enclosed(pairs)
    monkeypatch.setattr(rounding, "gamma", lambda _: 0.0)
    assert not dot_is_enclosed(pairs)


@pytest.mark.parametrize(
    ("name", "operation"), [("plus", Fraction.__add__), ("times", Fraction.__mul__)]
)
@given(numbers, numbers, st.floats(0, 10), st.floats(0, 10))
def test_ball_arithmetic_holds_its_corners(name, operation, a, b, r, s):
    result = getattr(Ball(tensor(a), tensor(r)), name)(Ball(tensor(b), tensor(s)))
    for x in (Fraction(a) - Fraction(r), Fraction(a) + Fraction(r)):
        for y in (Fraction(b) - Fraction(s), Fraction(b) + Fraction(s)):
            assert holds(result, operation(x, y))


def test_a_subnormal_times_a_huge_number_is_enclosed():
    assert dot_is_enclosed([(1.1e300, 3.3e-310)])


@given(st.fractions(-(10**20), 10**20))
def test_a_rational_lies_between_its_two_floats(value):
    low, high = rounding.float_down(value), rounding.float_up(value)
    assert low <= value <= high <= math.nextafter(low, math.inf)
    assert (low == high) == (float(value) == value)
