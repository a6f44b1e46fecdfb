"""Fields with jumps and roots, against closed forms. Every Filippov solution must be enclosed."""

import math

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from torchnodev.bounds.flows.relaxed import singular


def flow(field, end):
    times = torch.tensor([0.0, end], dtype=torch.float64)
    return lambda x: odeint(lambda t, y: field(y), x, times)[-1]


def box(lower, upper):
    return nv.Interval(*(torch.tensor([end], dtype=torch.float64) for end in (lower, upper)))


def reach(field, lower, upper, end, method="zonotope"):
    return nv.reach(flow(field, end), box(lower, upper), method=method, check=False)


def pair(first, second):
    return torch.stack([first, second], 1)


def root(z):
    return z.sign() * z.abs().sqrt()


def friction(size):
    return lambda y: pair(y[:, 1], -y[:, 0] - size * y[:, 1].sign())


def two_tanks(y):
    rate = 0.5 * torch.sign(y[:, 0] - y[:, 1]) * torch.sqrt(4 * torch.abs(y[:, 0] - y[:, 1]))
    return pair(-rate, rate)


# The field, the start box, the time, the exact hull, and how far the bound may be from it.
CASES = {
    "sticks": (lambda y: -y.sign(), [0.9], [1.1], 2, [0], [0], 0.01),
    "sticks under a load": (lambda y: 0.5 - y.sign(), [0.5], [0.5], 2, [0], [0], 0.02),
    "holds a set point": (lambda y: (y < 1) * 2.0 - y, [0], [0.5], 2, [1], [1], 0.02),
    "goes both ways": (torch.sign, [0], [0], 1, [-1], [1], 0.01),
    "crosses": (lambda y: 1 - y.sign() / 2, [-1.01], [-0.99], 2, [1.99 / 3], [0.67], 0.02),
    "leaves 0 at any time": (lambda y: y.abs().sqrt(), [0], [0], 1, [0], [0.25], 0.03),
    "leaves 0 either way": (root, [0], [0], 1, [-0.25], [0.25], 0.03),
    "runs dry": (lambda y: -y.relu().sqrt(), [0.9], [1.1], 3, [0], [0], 0.04),
    "runs dry from a point": (lambda y: -y.relu().sqrt(), [1], [1], 3, [0], [0], 0.02),
    "levels out": (two_tanks, [0.9, 0.1], [1.1, 0.2], 2, [0.5, 0.5], [0.65, 0.65], 0.05),
    # Half a swing takes x to 0.8 − x, where friction holds it.
    "comes to rest": (friction(0.4), [0.95, 0], [1.05, 0], 5, [-0.25, 0], [-0.15, 0], 0.05),
    # While x slides, the sign must be 1/2, and y tells of it.
    "slides": (
        lambda y: pair(0.5 - y[:, 0].sign(), y[:, 0].sign()),
        *([0, 0], [0.1, 0], 1, [0, 0.5], [0, 0.6], 0.02),
    ),
    "falls from rest": (
        lambda v: v.new_tensor([0, -1]) - v.norm(dim=1, keepdim=True) * v,
        *([0, 0], [0, 0], 1, [0, -math.tanh(1)], [0, -math.tanh(1)], 1e-5),
    ),
}


def excess(name, method="zonotope"):
    """How far the bound's ends lie outside the exact hull."""
    field, lower, upper, end, least, most, _ = CASES[name]
    found, exact = reach(field, lower, upper, end, method), box(least, most)
    return torch.cat([exact.lower - found.lower, found.upper - exact.upper])


@pytest.mark.parametrize("name", CASES)
def test_every_solution_is_enclosed_closely(name):
    found = excess(name)
    assert found.min() >= -1e-15
    assert found.max() <= CASES[name][-1]


@pytest.mark.parametrize("name", ["sticks", "goes both ways", "leaves 0 at any time", "slides"])
def test_box_steps_enclose_them_too(name):
    found = excess(name, "interval")
    assert found.min() >= -1e-15
    assert found.max() < 3


@pytest.mark.parametrize("name", ["goes both ways", "leaves 0 at any time", "leaves 0 either way"])
def test_ctmm_gives_no_bound_where_solutions_part(name):
    assert excess(name, "ctmm").isinf().all()


def test_a_wide_field_goes_every_way():
    size = 40
    found = reach(lambda y: y.sign() + y.abs().sqrt(), [0] * size, [0] * size, 0.25)
    assert (found.upper > 0.31).all() and (found.lower < -0.17).all()
    assert (found.upper - found.lower).max() < 1


@pytest.mark.parametrize(
    ("unit", "name"),
    [(singular.Jumping, "goes both ways"), (singular.Singular, "leaves 0 either way")],
)
def test_solutions_escape_a_narrower_band(unit, name, monkeypatch):
    gap = unit.gap

    def narrower(self, radius):
        found = gap(self, radius)
        return found._replace(remainder=0.8 * found.remainder)

    monkeypatch.setattr(unit, "gap", narrower)
    assert excess(name).min() < -0.01
