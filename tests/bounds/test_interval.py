import math

import mpmath
import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.bounds.test_flows import CLOSED_FORMS, OPERATIONS, random_box, random_field
from tests.sampling import contains, points, solve
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows import box_steps


@pytest.mark.parametrize("name", OPERATIONS)
def test_box_steps_contain_trajectories(name):
    field, box = random_field([name]), random_box(0.05)
    enclosure = nv.reach(nv.ODEBlock(field, 0.5), box, method="interval")
    assert contains(enclosure, solve(field, points(box, 40), [0, 0.5])[-1])
    assert enclosure.mean_width() < 1


def holds_closed_form(name):
    field, flow = CLOSED_FORMS[name]
    enclosure = nv.reach(nv.ODEBlock(field, 1.0), nv.Interval([0.3], [0.3]), method="interval")
    with mpmath.workdps(50):
        truth = flow(mpmath.mpf(0.3), mpmath.mpf(1))
        return enclosure.lower.item() <= truth <= enclosure.upper.item() < truth + 0.15


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_with_no_tolerance(name):
    assert holds_closed_form(name)


def test_plain_euler_steps_miss_the_flow(monkeypatch):
    propagate = box_steps.propagate
    monkeypatch.setattr(
        box_steps, "propagate", lambda field, box: propagate(field, Box(box.lower, box.lower))
    )
    assert not holds_closed_form("square")


def test_a_blow_up_spoils_only_its_own_row():
    boxes = nv.Interval([[0.1], [2.0]], [[0.2], [3.0]])
    enclosure = nv.reach(nv.ODEBlock(lambda t, x: x * x), boxes, method="interval")
    assert 0.25 <= enclosure.upper[0] < 0.26 and enclosure.upper[1] == math.inf


def test_an_affine_block_is_fused_with_its_neighbours():
    model = nn.Sequential(nn.Linear(3, 5), nv.ODEBlock(nn.Linear(5, 5)), nn.Linear(5, 2)).double()
    box = random_box(0.3)
    corners = torch.cartesian_prod(*torch.stack([box.lower, box.upper], 1))
    enclosure = nv.reach(model, box, method="interval")
    assert torch.allclose(enclosure.lower, model(corners).amin(0), atol=1e-6)
    assert torch.allclose(enclosure.upper, model(corners).amax(0), atol=1e-6)


def test_cancellation_is_enclosed():
    for method in ("interval", "zonotope"):
        enclosure = nv.reach(lambda x: (x + 1e8) - 1e8, nv.Interval([1e-9], [1e-9]), method=method)
        assert enclosure.lower.item() <= 1e-9 <= enclosure.upper.item()
