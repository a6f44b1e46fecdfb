"""The bounds of atan2, against mpmath."""

import math
import random

import mpmath
import pytest
import torch

import torchnodev as nv
from tests.graph.operations.operands import fixed
from tests.graph.operations.test_derivatives import assert_flow_enclosed
from tests.graph.operations.test_rules import assert_same_function
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.operations import arithmetic

METHODS = ["interval", "zonotope", "crown"]


def angle(point):
    return torch.atan2(point[:, 1:], point[:, :1])


def escapes(method):
    """The boxes, round the axes, the origin and elsewhere, with an angle outside their bounds."""
    draw = random.Random(0)
    scales = [draw.choice([1, 1, 1, 1e9, 1e-30, 1e-70]) for _ in range(150)]
    ends = [[[s * draw.choice([0, draw.gauss(0, 1)]) for _ in "xy"] for _ in "ab"] for s in scales]
    lower, upper = torch.tensor(ends, dtype=torch.float64).aminmax(dim=1)
    upper[::3] = lower[::3].lerp(upper[::3], 1e-3)
    bounds = nv.reach(angle, nv.Interval(lower, upper), method=method, check=False)
    assert bounds.radius.isfinite().all()
    shares = torch.cartesian_prod(*[torch.tensor([0, 0.4, 1]).double()] * 2)
    with mpmath.workprec(100):
        return [
            (low, high)
            for low, high, bound in zip(lower, upper, bounds, strict=True)
            for x, y in low.lerp(high, shares).tolist()
            if not bound.lower.item() <= mpmath.atan2(y, x) <= bound.upper.item()
        ]


@pytest.mark.parametrize("method", METHODS)
def test_every_angle_is_enclosed(method):
    assert escapes(method) == []


def test_angles_escape_without_the_term_for_the_origin(monkeypatch):
    monkeypatch.setattr(arithmetic, "_ANY_ANGLE", 0.0)
    assert escapes("interval")


def test_it_is_followed_with_constants():
    assert_same_function(lambda x: x.atan2(x[0]) + x.atan2(fixed(4)) + fixed(4).atan2(x), (3, 4))
    assert_same_function(lambda x: torch.atan2(torch.zeros_like(x), x), (3, 4))


@pytest.mark.parametrize("centre", [[-1.0, 0.0], [0.0, 0.0]])
def test_the_cut_and_the_origin_give_the_whole_circle(centre):
    bounds = nv.reach(angle, nv.Interval.around([centre], 0.1))
    assert [bounds.lower.item(), bounds.upper.item()] == pytest.approx([-math.pi, math.pi])


@pytest.mark.parametrize("centre", [[1.0, 0.0], [0.0, -1.0], [-1.0, 1.0], [-1.0, -0.1]])
def test_bounds_are_close_elsewhere(centre):
    x, y = centre
    radius = nv.reach(angle, nv.Interval.around([centre], 0.01)).radius.item()
    assert radius < (2.1 if x == 0 else 1.1) * 0.01 * (abs(x) + abs(y)) / (x * x + y * y)


def test_a_field_may_steer_by_its_heading():
    def field(t, y):
        return torch.cat([-y[:, 1:], y[:, :1] - angle(y) / 4], 1)

    assert_flow_enclosed(field, [0.5, 0.8], excess=1.5)


def test_an_undetermined_value_is_so_only_up_to_its_level():
    function = ScalarFunction("undetermined", (1.0,))
    box = Box(*torch.tensor([[1, 1.5, 0], [2, 2, math.nan]], dtype=torch.float64))
    for radius in function.range(box).upper, function.relax(box).radius:
        assert radius.nan_to_num(7).tolist() == [1, 0, 7]
    assert function.derivative_range(box).lower.nan_to_num(7, 8, -8).tolist() == [-8, 0, 7]
    band = function.band(box, torch.full_like(box.lower, 2))
    assert band.radius[:2].tolist() == pytest.approx([2, 0.5])
