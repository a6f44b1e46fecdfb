"""`Eventually` on a rotation, against its closed form on both sides of each limit."""

import math

import pytest

import torchnodev as nv
from tests.hand_graphs import tensor
from tests.search.rotations import INF, below, rotating, verify
from torchnodev import Eventually, Inside
from torchnodev.graph.simulation import instants

POINT = nv.Interval(tensor([1, 0]), tensor([1, 0]))
RAY = nv.Interval(tensor([0.9, 0]), tensor([1.1, 0]))
SIDES = pytest.mark.parametrize(("room", "verdict"), [(1, "SAFE"), (-1, "FALSIFIED")])


def above(height, window=None):
    return Eventually(Inside([-INF, height]), window)


@SIDES
@pytest.mark.parametrize("method", ["zonotope", "crown", "interval", "ctmm", "box-fast", "box-lp"])
def test_each_method_decides_the_last_instant(method, room, verdict):
    goal = above(0.9 * math.sin(0.3) - 0.005 * room)
    result = verify(rotating(0, 0.3), RAY, goal, method=method)
    assert result.verdict == verdict
    assert result.margin <= 0.005 * room + 1e-6 or not result
    assert result.witness_time is None


@SIDES
@pytest.mark.parametrize(
    "goal",
    [
        lambda room: above(1 - room),
        lambda room: Eventually(Inside([0.6 - room, 0.8 - room])),
        lambda room: above(math.sin(2) - room, (2, 2.5)),
        lambda room: above(math.sin(1) - room, (0.5, 1)),
        lambda room: above(math.sin(1) - room, (1, 1)),
    ],
    ids=["peak", "corner", "window's start", "window's end", "instant"],
)
def test_a_brief_goal_is_decided(goal, room, verdict):
    result = verify(rotating(0, 3), POINT, goal(1e-6 * room))
    assert result.verdict == verdict
    assert result.margin <= 1e-6 * room + 1e-8


def test_each_trajectory_has_its_own_instant():
    arc = nv.Interval(tensor([1, -0.2]), tensor([1, 0.2]))
    result = verify(rotating(0, 3), arc, Eventually(Inside([-0.06, 0.9], [0.06, 1.1])))
    assert result and len(result.cells) >= 4


@SIDES
def test_a_fixed_step_solve_counts_at_its_steps_alone(room, verdict):
    model = rotating(0, 1, method="euler", options={"step_size": 0.5})  # y is 0, 0.5 and 1.
    goal = Eventually(Inside([-INF, 0.5 - 1e-6 * room], [INF, 0.9]))
    assert verify(model, POINT, goal).verdict == verdict


@SIDES
def test_a_goal_must_be_met_under_every_disturbance(room, verdict):
    noise = nv.Disturbance([-0.1], [0.1])
    model, start = nv.ODEBlock(lambda t, x: 1 + noise(t) + 0 * x), nv.Interval([0.0], [0.01])
    assert verify(model, start, Eventually(Inside(0.9 - 0.05 * room))).verdict == verdict


def test_it_combines_with_the_other_properties():
    model = rotating(0, 2)
    assert verify(model, RAY, above(0.8) & below(1.2) & Inside(upper=[0, 2]))
    assert verify(model, RAY, above(1) | below(1.05))
    result = verify(model, RAY, above(0.8) & below(1.05))
    assert result.witness_time == pytest.approx(math.pi / 2, abs=1e-3)


def test_a_simulation_that_overlooks_the_goal_falsifies_nothing(monkeypatch):
    lowest = instants._lowest
    monkeypatch.setattr(instants, "_lowest", lambda *args: tuple(0 * x for x in lowest(*args)))
    assert verify(rotating(0, 3), POINT, above(0.9))


def test_a_clause_within_another_is_refused():
    with pytest.raises(nv.SpecificationError, match="Always stands within Eventually"):
        verify(rotating(0, 1), RAY, Eventually(below(1)))
    with pytest.raises(nv.SpecificationError, match="Eventually is about the state"):
        verify(lambda x: x, RAY, above(1))
