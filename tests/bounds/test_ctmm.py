import math

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.problems import barrier
from tests.sampling import contains, points, solve
from torchnodev.cli.config.problem import load_problem


def ctmm(model, inputs):
    return nv.reach(model, inputs, method="ctmm")


@pytest.mark.parametrize(
    ("name", "width"), [("spiral_linear", 2.6584), ("spiral_nonlinear", 2.0314), ("fpa", 0.03036)]
)
def test_published_widths(name, width):
    model, inputs, _, _ = load_problem(name)
    assert ctmm(model, inputs).mean_width() == pytest.approx(width, rel=1e-3)


@pytest.mark.parametrize(
    "activation", [torch.tanh, torch.sin, torch.relu, lambda z: z.tanh() * z.cos()]
)
@pytest.mark.parametrize("size", [2, 3])
def test_contains_trajectories_where_the_jacobian_changes_sign(activation, size):
    torch.manual_seed(size)
    inner, outer = nn.Linear(size, 8).double(), nn.Linear(8, size).double()

    def field(t, x):
        return outer(activation(3 * inner(x)))

    inputs = nv.Interval.around(0.3 * torch.randn(size).double(), 0.5)
    tube = nv.tube(nv.ODEBlock(field, t=0.125), inputs)
    paths = solve(
        field, points(inputs, 60), torch.linspace(0, 0.125, 49, dtype=torch.float64).tolist()
    )
    assert (tube.states.upper - tube.states.lower).max() < 20
    for stretch in range(16):
        assert contains(tube.states[stretch], paths[3 * stretch : 3 * stretch + 4], 1e-7)
    slopes = torch.func.vmap(torch.func.jacrev(lambda x: field(0, x)))(paths[-1])
    assert contains(tube.jacobian[-1], slopes)
    changes = (tube.jacobian.lower < 0) & (tube.jacobian.upper > 0)
    assert (changes & ~torch.eye(size).bool()).any()


def test_an_entry_that_changes_sign_is_shifted():
    # x₀ ends at x₁², which is least in the middle of the box.
    model = nv.ODEBlock(lambda t, x: torch.stack([x[1] ** 2, 0 * x[1]]))
    assert contains(ctmm(model, nv.Interval([0, -1], [0, 1]))[0], torch.tensor([0.0, 1.0]))


def test_the_jacobian_bounds_cover_the_whole_solution():
    # ∂f₀/∂x₁ is zero at the start of every stretch, and negative in between.
    model = nv.ODEBlock(
        lambda t, x: torch.stack([-x[1] * torch.sin(16 * math.pi * t) ** 2, 0 * x[1]])
    )
    assert contains(ctmm(model, nv.Interval([0, -1], [0, 1]))[0], torch.tensor([-0.5, 0.5]))
    # Here it changes sign within the first stretch.
    model = nv.ODEBlock(lambda t, x: torch.stack([x[1] * (1 - 20 * t).clamp_min(-1), 0 * x[1]]))
    reached = ctmm(model, nv.Interval([0, -1], [0, 1]))
    assert reached.upper[0] >= 0.95  # The integral of |∂f₀/∂x₁|, below which no embedding gets.


def test_a_cell_that_blows_up_spoils_no_other():
    reached = ctmm(nv.ODEBlock(lambda t, x: x * x), nv.Interval([[0.1], [2]], [[0.5], [3]]))
    assert (reached.lower[0].item(), reached.upper[0].item()) == pytest.approx((1 / 9, 1), 1e-5)
    assert reached.upper[1] == math.inf


def test_a_brief_pulse_is_not_stepped_over():
    model = nv.ODEBlock(lambda t, x: 0 * x + 1000 * torch.exp(-((2000 * (t - 0.3712)) ** 2)))
    reached = ctmm(model, nv.Interval([0], [0]))
    assert [end.item() for end in reached.box()] == pytest.approx([math.pi**0.5 / 2] * 2, 1e-3)


def test_a_loop_with_time_and_a_held_control():
    def loop(x):
        for period in range(3):
            control = -torch.tanh(x.sum(-1, keepdim=True))
            times = torch.tensor([period, period + 1], dtype=x.dtype) / 5
            x = odeint(lambda t, y, u=control: y.flip(-1) * torch.cos(5 * t) + u, x, times)[-1]
        return x

    inputs = nv.Interval([0.2, -0.4], [0.3, -0.3])
    reached, tube = ctmm(loop, inputs), nv.tube(loop, inputs)
    assert contains(reached, loop(points(inputs)), 1e-6)
    assert reached.mean_width() < 0.6
    assert tube.times[-1].item() == pytest.approx(0.6)
    assert tube.jacobian.shape == (len(tube.times) - 1, 2, 2)


def test_a_barrier_that_the_start_box_does_not_show_is_not_jumped():
    model = nv.ODEBlock(barrier)
    end = ctmm(model, nv.Interval([0], [0.001]))
    assert end.lower.item() == pytest.approx(0.525) == end.upper.item()


def test_solutions_that_are_not_unique_are_all_enclosed():
    # From 0, both 0 and t² / 4 solve it.
    end = ctmm(nv.ODEBlock(lambda x: x.flip(-1).relu().sqrt()), nv.Interval([-1, -1], [0, 0]))
    assert (end.upper >= 0.25).all()


def test_layers_before_a_flow_keep_their_relations():
    # x − relu(x) is 0 on the box, where intervals give ±1.
    block = nv.ODEBlock(lambda x: -x)
    end = ctmm(lambda x: block(x - x.relu()), nv.Interval([1], [2]))
    assert -1e-9 < end.lower <= 0 <= end.upper < 1e-9
