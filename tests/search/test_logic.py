"""Avoid, & and | from model to verdict."""

import math

import pytest
import torch
from torch import nn

from tests.problems import RAY
from tests.search.rotations import INF, below, rotating, verify
from torchnodev import Always, Avoid, Inside, Interval, Label


def test_reach_avoid_past_a_corner():
    goal = Inside(upper=[-0.9, 0.2])

    def past(distance):  # The obstacle's nearest corner is at 45°.
        return Always(Avoid([distance / math.sqrt(2)] * 2, [2, 2]))

    assert verify(rotating(0, 3), RAY, goal & past(1.135))
    grazed = verify(rotating(0, 3), RAY, goal & past(1.125 - 1e-5))
    assert grazed.verdict == "FALSIFIED" and grazed.witness_time == pytest.approx(math.pi / 4)
    missed = verify(rotating(0, 3), RAY, Inside(upper=[-1, 0.2]) & past(1.135))
    assert missed.verdict == "FALSIFIED" and missed.witness_time is None


def test_the_time_is_that_of_the_clause_that_fails():
    result = verify(rotating(0, 3), RAY, below(2) & Always(Inside(lower=[-1, -INF])))
    assert result.witness_time == pytest.approx(3)


def test_alternatives_may_take_turns_only_within_always():
    right, up = Inside(lower=[0.5, -INF]), Inside(lower=[-INF, 0.5])
    assert verify(rotating(0, 2), RAY, Always(right | up))
    assert verify(rotating(0, 2), RAY, Always(right) | Always(up)).verdict == "FALSIFIED"
    assert verify(rotating(0, 2), RAY, Always(right) | below(2))


def test_alternatives_that_leave_a_gap():
    box = Interval([0.0], [1.0])
    assert verify(nn.Identity(), box, Inside(upper=0.31) | Inside(lower=0.3))
    result = verify(nn.Identity(), box, Inside(upper=0.3) | Inside(lower=0.30001))
    assert 0.3 < result.witness.item() < 0.30001


def test_exact_ties_violate():
    box = Interval([0.0, 0.0], [1.0, 0.1])
    assert verify(torch.relu, box, Avoid([1, 0.1], [2, 2])).witness.tolist() == [1, 0.1]
    assert verify(rotating(0, 1), RAY, Always(Avoid([1.125, -1], [2, 1]))).witness_time == 0
    head = nn.Linear(2, 2).double()
    head.weight.data[1], head.bias.data[1] = head.weight.data[0], head.bias.data[0]
    assert verify(lambda x: head(x.tanh()), box, Label(0)).verdict == "FALSIFIED"


def test_a_tie_that_rounding_made_does_not():
    point = Interval([1e-20, 1.0], [1e-20, 1.0])
    result = verify(lambda x: x[:1] + x[1:], point, Avoid(upper=1))
    assert result.verdict != "FALSIFIED"
