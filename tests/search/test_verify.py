import math

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.problems import SPIRAL, SPIRAL_BOX, TIGHT, barrier
from tests.sampling import covers


def test_half_spaces_use_the_sets_shape():
    # The enclosing box's corner is far outside this half-space.
    rotation = nv.ODEBlock(lambda t, x: torch.stack([-x[1], x[0]]), math.pi / 4)
    result = nv.verify(rotation, nv.Interval([-1, -1], [1, 1]), nv.HalfSpaces([[1, 1]], [1.42]))
    assert result and result.stats.reach_calls == 1


def test_a_witness_violates_the_users_model():
    result = nv.verify(SPIRAL, SPIRAL_BOX, nv.Inside([-3, 1.5], [0, 3]))
    assert result.verdict == "FALSIFIED" and not result
    assert covers(SPIRAL_BOX[None], result.witness[None]).all()
    assert SPIRAL(result.witness)[1] < 1.5


def nan_weight():
    net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
    net[0].weight.data[2] = math.nan
    return net


@pytest.mark.parametrize(
    "model",
    [
        nv.ODEBlock(lambda t, x: x * x, 2.0),
        nv.ODEBlock(nan_weight()),
        nv.ODEBlock(lambda t, x: x * math.nan),
        nv.ODEBlock(lambda t, x: 1 / (x - 0.7)),
        lambda x: torch.tanh(1 / (x - 0.7)),
        lambda x: torch.tanh(torch.log(x - 0.7)),
    ],
    ids=["blow-up", "NaN weight", "NaN factor", "pole in a field", "pole", "log"],
)
def test_what_is_undefined_is_never_safe(model):
    box = nv.Interval([0.4], [1.0])
    assert not nv.verify(model, box, nv.Inside(-1e300, 1e300), max_iterations=4)
    assert nv.reach(model, box).upper == math.inf


def test_a_hopeless_search_stops_by_itself():
    result = nv.verify(nv.ODEBlock(nan_weight()), nv.Interval([0.0], [1.0]), nv.Inside(-9, 9))
    assert result.verdict == "UNKNOWN" and "NaN weight" in result.reason


def test_a_stiff_decay_is_proved():
    model = nv.ODEBlock(lambda t, x: -1e6 * x)
    assert (
        nv.verify(model, nv.Interval([-1.0], [2.0]), nv.Inside(-1e-9, 1e-9)).guarantee == "proved"
    )


def test_a_boundary_that_is_touched_exactly_is_inside():
    assert nv.verify(torch.relu, nv.Interval([-1.0], [0.3]), nv.Inside(0, 0.3))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((SPIRAL_BOX, nv.Inside([0, 0, 0], [1, 1, 1])), {}, "size 3.*size 2"),
        ((torch.zeros(2), TIGHT), {}, "must be an Interval"),
        ((nv.Interval([0, 0], [1, math.inf]), TIGHT), {}, "infinite"),
        ((nv.Interval(torch.zeros(3, 2), 1), TIGHT), {}, "one sample"),
        ((SPIRAL_BOX, lambda y: y > 0), {}, "not a function"),
        ((SPIRAL_BOX, TIGHT), {"method": "zonotop"}, "Did you mean 'zonotope'"),
        ((SPIRAL_BOX, TIGHT), {"timeout": math.nan}, "timeout"),
        ((SPIRAL_BOX, TIGHT), {"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, message):
    with pytest.raises(nv.SpecificationError, match=message):
        nv.verify(SPIRAL, *arguments, **options)


def test_a_violation_that_the_bounds_show_and_a_loose_solve_jumps_is_found():
    model = nv.ODEBlock(barrier)
    result = nv.verify(model, nv.Interval([0], [0.001]), nv.Inside(0.9, 1.1), max_iterations=3)
    assert result.verdict == "FALSIFIED" and result.witness_output.item() == pytest.approx(0.525)


def test_a_witness_that_was_rounded_out_of_the_box_is_warned_of():
    model, never = torch.nn.Linear(2, 1), nv.Inside(50, 60)
    (warning,) = nv.verify(model, nv.Interval([0.0, 0.1], [1.0, 0.1]), never).warnings
    assert "no float32 number in coordinate 1" in warning
    assert not nv.verify(model, nv.Interval([0.0, 0.5], [1.0, 0.5]), never).warnings
