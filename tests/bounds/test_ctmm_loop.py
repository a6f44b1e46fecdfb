import math

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.sampling import contains, points
from torchnodev.arithmetic.rounding import Ball, Box
from torchnodev.bounds import ctmm_loop
from torchnodev.bounds.ctmm_loop import sensitivity
from torchnodev.cli.config.problem import load_problem


def test_feedback_shrinks_the_set():
    # Each period halves the state. From box to box, it would grow by a half.
    loop = nv.ClosedLoop(lambda t, x, u: u, lambda x: -x.relu(), 0.5, 6)
    end = nv.reach(loop, nv.Interval([1.0], [2.0]), method="ctmm")
    assert [side.item() for side in end.box()] == pytest.approx([1 / 64, 2 / 64], abs=1e-6)


def curved_loop(activation):
    controller = nn.Sequential(nn.Linear(2, 6), activation, nn.Linear(6, 1)).double()

    def plant(t, x, u):
        first, second = x.unbind(-1)
        return torch.stack([second + (first - t).relu(), u[..., 0] - 2 * first.sin() * second], -1)

    loop = nv.ClosedLoop(plant, lambda x: controller(x) * x[..., :1] - x[..., 1:], 0.2, 3)
    box = nv.Interval.around(torch.tensor([0.2, 0.5], dtype=torch.float64), 0.2)
    return nv.reach(loop, box, method="ctmm", check=False), loop(points(box, 100))


@pytest.mark.parametrize("activation", [nn.ReLU(), nn.Tanh()])
@pytest.mark.parametrize("symbols", [0, 128])
def test_it_contains_real_runs(activation, symbols, monkeypatch):
    monkeypatch.setattr(ctmm_loop, "_SYMBOLS", symbols)
    reached, real = curved_loop(activation)
    assert contains(reached, real, 1e-6)
    assert (2 * reached.radius < 4 * (real.amax(0) - real.amin(0))).all()


def test_real_runs_escape_without_the_sensitivitys_radius(monkeypatch):
    def centre_only(*arguments):
        centre, radius = sensitivity(*arguments)
        return Ball(centre, 0 * radius)

    monkeypatch.setattr(ctmm_loop, "sensitivity", centre_only)
    assert not contains(*curved_loop(nn.Tanh()), 1e-6)


def test_the_sensitivity_holds_for_a_jacobian_that_switches():
    centre, radius = 2 * torch.randn(1, 2, 3, 3).double(), torch.rand(1, 2, 3, 3).double()
    found = sensitivity(Box(centre - radius, centre + radius), 0.25)
    real = torch.eye(3).double()
    for step in range(8):
        jacobian = centre[0, step // 4] + radius[0, step // 4] * torch.randn(200, 3, 3).sign()
        real = (jacobian / 16).matrix_exp() @ real
    shares = (real - found.centre).abs() / found.radius
    assert 0.2 < shares.max() <= 1


def test_a_cell_without_a_bound_spoils_no_other():
    loop = nv.ClosedLoop(lambda t, x, u: x * x + 0 * u, lambda x: x.tanh(), 0.5, 2)
    reached = nv.reach(loop, nv.Interval([[0.1], [2]], [[0.5], [3]]), method="ctmm", check=False)
    assert (reached.lower[0].item(), reached.upper[0].item()) == pytest.approx((1 / 9, 1), 1e-5)
    assert reached.upper[1] == math.inf


def test_cruise_control_is_safe_within_the_papers_calls():
    result = nv.verify(*load_problem("acc_linear")[:3], method="ctmm", split="msir")
    assert result and result.stats.reach_calls <= 7
