import math
from fractions import Fraction

import pytest
import torch
from scipy.optimize import linprog

from torchnodev.arithmetic import cut_boxes
from torchnodev.arithmetic.ball_search import best_shares, lowest_points, pulled_in
from torchnodev.arithmetic.cut_boxes import CutBox, NormBalls, in_balls, is_empty
from torchnodev.arithmetic.rounding import Box


def cells_round_a_ball(order, count=40, size=5):
    """Random boxes that meet the unit ball, many of them away from its centre."""
    torch.manual_seed(0)
    centre = torch.randn(count, size).double()
    inner = torch.randn(count, size).double()
    inner = centre + 0.9 * inner / inner.norm(order, 1, keepdim=True)
    box = Box(inner - torch.rand(count, size) ** 2, inner + torch.rand(count, size) ** 2)
    owner = torch.zeros(count, size, dtype=torch.long)
    return CutBox.of(box, NormBalls(centre, owner, centre.new_ones(count, 1), (order,)))


def lowest(cells, weights, *origin):
    return cells.lowest(weights, best_shares(cells, weights), *origin)


def exact_form(weights, point):
    return sum(
        Fraction(w) * Fraction(x) for w, x in zip(weights.tolist(), point.tolist(), strict=True)
    )


def escapes(cells):
    """How often the best real point's exact value is below the bound, and the gaps."""
    weights = torch.randn(len(cells.lower), 1, cells.lower.shape[1]).double()
    bounds = lowest(cells, weights)[:, 0]
    points = pulled_in(cells, lowest_points(cells, weights)[:, 0].clamp(*cells)).clamp(*cells)
    assert in_balls(cells, points).all()
    values = [exact_form(*pair) for pair in zip(weights[:, 0], points, strict=True)]
    count = sum(value < bound for value, bound in zip(values, bounds.tolist(), strict=True))
    return count, torch.tensor([float(value) for value in values]) - bounds


@pytest.mark.parametrize("order", [1, 2, math.inf])
def test_the_lowest_value_is_a_bound_that_a_point_comes_close_to(order):
    count, gaps = escapes(cells_round_a_ball(order))
    assert count == 0
    assert order == math.inf or gaps.quantile(0.9) < 1e-3


def test_a_shorter_dual_norm_is_caught(monkeypatch):
    cells, norm = cells_round_a_ball(2), cut_boxes._norm_up
    weights = torch.randn(len(cells.lower), 1, 5).double()
    reached = (weights * lowest_points(cells, weights)).sum(2)
    monkeypatch.setattr(cut_boxes, "_norm_up", lambda *given: 0.99 * norm(*given))
    assert (lowest(cells, weights) > reached + 1e-3).any()


def test_the_one_norm_agrees_with_a_linear_program():
    cells = cells_round_a_ball(1, count=8)
    weights = torch.randn(8, 1, 5).double()
    for row, bound in enumerate(lowest(cells, weights, cells.balls.centre)[:, 0].tolist()):
        below, above = (end[row] - cells.balls.centre[row] for end in cells)
        # The offset is the first five variables less the others.
        limits = torch.stack([torch.cat([below, -above]), torch.cat([above, -below])], 1).relu()
        costs = torch.cat([weights[row, 0], -weights[row, 0]])
        best = linprog(costs.tolist(), A_ub=[[1] * 10], b_ub=[1], bounds=limits.tolist()).fun
        assert best - 1e-9 < bound <= best


@pytest.mark.parametrize("weight", [math.nan, math.inf, 1e308])
def test_a_weight_that_overflows_gives_no_bound(weight):
    cells = cells_round_a_ball(2)
    assert not (lowest(cells, torch.full((1, 1, 5), weight, dtype=torch.float64)) > -1e300).any()


def test_a_cell_that_only_touches_the_ball_is_not_empty():
    lower = torch.tensor([[3.0, 4.0], [3.0, 4.000001]], dtype=torch.float64)
    owner, radius = torch.zeros(2, 2, dtype=torch.long), lower.new_full((2, 1), 5)
    cells = CutBox.of(Box(lower, lower + 1), NormBalls(0 * lower, owner, radius, (2,)))
    assert is_empty(cells).tolist() == [False, True]
