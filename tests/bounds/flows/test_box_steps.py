import math

import mpmath
import pytest
import torch

import torchnodev as nv
from tests.bounds.flows.fields import CLOSED_FORMS, OPERATIONS, random_box, random_field
from tests.deadlines import CountedDeadline
from tests.sampling import contains, points, solve
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows import box_steps
from torchnodev.graph.tracer import trace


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


def test_box_steps_give_up_soon_at_a_blow_up():
    def van_der_pol(x):
        return torch.stack([x[..., 1], (1 - x[..., 0] ** 2) * x[..., 1] - x[..., 0]], -1)

    box, attempts = nv.Interval([[1, 1.5]], [[1.8, 2.5]]).box(), CountedDeadline()
    end = box_steps.box_steps(trace(van_der_pol, box), box, 1.0, attempts)
    assert end.lower.isnan().all() and attempts.checks < 400
