"""Enclosures of flows, against solved trajectories and closed forms."""

import math

import mpmath
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.bounds.flows.fields import CLOSED_FORMS, OPERATIONS, random_box, random_field
from tests.bounds.flows.one_call import enclose
from tests.sampling import contains, looseness, points, solve


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_is_enclosed_usefully(name):
    field, box = random_field([name]), random_box(0.1)
    enclosure = enclose(nv.ODEBlock(field), box)
    ends = solve(field, points(box, 60), [0, 1])[-1]
    assert contains(enclosure, ends)
    assert looseness(enclosure, ends) < 1.6


@settings(max_examples=15)
@given(
    st.lists(st.sampled_from(list(OPERATIONS)), min_size=1, max_size=3),
    st.sampled_from([0, 1e-9, 1e-3, 0.1, 0.5]),
    st.sampled_from([(0, 1), (0.3, 0.4), (1, -0.5)]),
    st.integers(0, 1000),
)
def test_random_fields_are_enclosed(names, radius, span, seed):
    torch.manual_seed(seed)
    inner, box = random_field(names), random_box(radius)

    def field(t, x):
        return inner(t, x) * torch.cos(t) - x * t / 4

    enclosure = enclose(nv.ODEBlock(field, span), box)
    assert contains(enclosure, solve(field, points(box, 20), span)[-1])
    assert radius > 0.1 or enclosure.upper.isfinite().all()


@pytest.mark.parametrize("horizon", [1e-7, 0.1, 1.3])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_from_a_point_with_no_tolerance(name, horizon):
    field, flow = CLOSED_FORMS[name]
    enclosure = enclose(nv.ODEBlock(field, horizon), nv.Interval([0.3], [0.3]))
    with mpmath.workdps(50):
        truth = flow(mpmath.mpf(0.3), mpmath.mpf(horizon))
        assert enclosure.lower.item() <= truth <= enclosure.upper.item()
    assert enclosure.upper - enclosure.lower < 1e-7


def test_several_output_times_in_float32():
    net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))
    times = [0.0, 0.25, 1.0, 2.0]
    box = nv.Interval.around(torch.tensor([0.5, -1.0]), 0.05)
    enclosure = nv.reach(lambda x: odeint(lambda t, y: net(y), x, torch.tensor(times)), box)
    net.double()
    states = solve(lambda t, y: net(y), points(box), times).transpose(0, 1)
    assert enclosure.shape == (4, 2)
    assert contains(enclosure, states) and looseness(enclosure, states) < 1.1


def test_a_cell_that_blows_up_does_not_spoil_its_neighbours():
    model = nv.ODEBlock(lambda t, x: x * x)
    boxes = nv.Interval([[0.1], [0.9], [-3.0], [0.6]], [[0.2], [1.5], [-2.5], [0.7]])
    together = enclose(model, boxes)
    assert together.upper[1] == math.inf
    for row in (0, 2, 3):
        alone, truth = enclose(model, boxes[row]), boxes.upper[row] / (1 - boxes.upper[row])
        assert truth <= together.upper[row] <= alone.upper + 1e-9


def test_a_narrow_affine_field_matches_the_dense_exponential():
    inward, outward = nn.Linear(80, 3).double(), nn.Linear(3, 80).double()
    box = random_box(0.1, 80)
    enclosure = enclose(nv.ODEBlock(lambda t, x: outward(inward(x)), 2.0), box)
    with torch.no_grad():
        system = torch.zeros(81, 81, dtype=torch.float64)
        system[:80, :80], system[:80, 80] = outward.weight @ inward.weight, outward(inward.bias)
        flow = torch.linalg.matrix_exp(2 * system)[:80]
    expected = flow[:, :80] @ box + flow[:, 80]
    assert torch.allclose(enclosure.lower, expected.lower, atol=1e-9)
    assert torch.allclose(enclosure.upper, expected.upper, atol=1e-9)


def test_layers_and_a_skip_connection_round_a_flow_stay_related():
    field = random_field(["tanh"])
    block, box = nv.ODEBlock(field, 0.1, rtol=1e-10, atol=1e-11), random_box(0.2)

    def model(x):
        hidden = x.tanh()
        return block(hidden) - hidden

    enclosure = enclose(model, box)
    with torch.no_grad():
        outputs = model(points(box))
    assert contains(enclosure, outputs) and looseness(enclosure, outputs) < 1.6
