import math

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.sampling import points
from torchnodev.bounds.table import METHODS
from torchnodev.graph.nodes import Flow
from torchnodev.graph.samples import trace_samples

BOX = nv.Interval([0.9, -0.1], [1.1, 0.1])


def pendulum(t, x, u):
    return torch.cat([x[..., 1:], u - torch.sin(x[..., :1])], -1)


def damper(x):
    return -torch.relu(x[..., :1] - 1) - x[..., 1:]


def runs(loop, box):
    with torch.no_grad():
        return loop(points(box))


def assert_encloses(bounds, states):
    assert (bounds.upper - bounds.lower).isfinite().all()
    assert (bounds.lower <= states + 1e-7).all() and (states - 1e-7 <= bounds.upper).all()


def test_the_control_is_held_and_time_runs_on():
    loop = nv.ClosedLoop(lambda t, x, u: u + t, lambda x: -x, period=0.5, steps=2)
    # Each period halves x, and adds the integral of t: 1/8, then 3/8.
    expected = (1 / 2 + 1 / 8) / 2 + 3 / 8
    assert loop(torch.ones(1, dtype=torch.float64)).item() == pytest.approx(expected)
    bounds = nv.reach(loop, nv.Interval([1.0], [1.0]))
    assert bounds.lower <= expected <= bounds.upper and bounds.mean_width() < 1e-6


def test_options_reach_the_solver():
    loop = nv.ClosedLoop(lambda t, x, u: x + u, torch.zeros_like, 1.0, 3, method="euler")
    assert loop(torch.ones(1)).item() == 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plant": lambda t, x: x}, r"plant\(t, x, u\)"),
        ({"plant": lambda x, u, t: x}, "time must come first"),
        ({"controller": lambda t, x: x}, r"controller\(x\)"),
        ({"controller": nn.Tanh}, "instance"),
        *(({"period": period}, "period") for period in (0, -1, math.nan, math.inf, "1")),
        *(({"steps": steps}, "steps") for steps in (0, 2.5, True)),
        ({"solver": "rk4"}, "no option"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"plant": pendulum, "controller": damper, "period": 0.1, "steps": 2}
    with pytest.raises(nv.SpecificationError, match=message):
        nv.ClosedLoop(**arguments | change)


def test_periods_share_one_field():
    graph = trace_samples(nv.ClosedLoop(pendulum, damper, 0.1, 6), BOX.box()).graph
    fields = [node.field for node in graph.nodes if isinstance(node, Flow)]
    assert len(fields) == 6 and len(set(fields)) == 1


def test_loops_written_by_hand_get_the_same_bounds():
    times = torch.tensor([0, 0.1], dtype=torch.float64)

    def in_closure(x):
        for _ in range(5):
            u = damper(x)
            x = odeint(lambda t, y, u=u: pendulum(t, y, u), x, times)[-1]
        return x

    def field(t, y):
        return torch.cat([pendulum(t, y[:2], y[2:]), torch.zeros_like(y[2:])])

    def in_state(x):
        y = torch.cat([x, x.new_zeros(1)])
        for _ in range(5):
            y[2:] = damper(y[:2])
            y = odeint(field, y, times)[-1]
        return y[:2]

    expected = nv.reach(nv.ClosedLoop(pendulum, damper, 0.1, 5), BOX)
    for loop in (in_closure, in_state):
        bounds = nv.reach(loop, BOX)
        assert torch.allclose(bounds.lower, expected.lower, rtol=0, atol=1e-6)
        assert torch.allclose(bounds.upper, expected.upper, rtol=0, atol=1e-6)


def test_a_violation_between_sampling_instants_is_found():
    # A ball is thrown up, and each period's force brings it back to height 0, where it is sampled.
    def ball(t, x, u):
        return torch.cat([x[..., 1:], u], -1)

    def loop(steps):
        return nv.ClosedLoop(ball, lambda x: -2 * x[..., 1:], period=1.0, steps=steps)

    def within(height):
        return nv.Inside([-height, -math.inf], [height, math.inf])

    box = nv.Interval([0, 0.9], [0, 1])
    assert all(nv.verify(loop(steps), box, within(0.2)) for steps in (1, 2, 3))
    result = nv.verify(loop(3), box, nv.Always(within(0.2)))
    assert result.verdict == "FALSIFIED" and result.witness[1] / 4 > 0.2  # The peak is v / 4.
    assert nv.verify(loop(3), box, nv.Always(within(0.26)))


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
@pytest.mark.parametrize("seed", range(4))
def test_enclosures_contain_runs_of_random_loops(activation, seed):
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3)).double()
    controller = nn.Sequential(nn.Linear(3, 8), activation(), nn.Linear(8, 2)).double()

    def plant(t, x, u):
        return 2 * network(torch.cat([x, 3 * u, t.expand(*x.shape[:-1], 1)], -1))

    loop = nv.ClosedLoop(plant, controller, 0.2, 5, rtol=1e-10, atol=1e-10)
    box = nv.Interval.around(torch.randn(3, dtype=torch.float64), 0.2)
    bounds, states = nv.reach(loop, box), runs(loop, box)
    assert_encloses(bounds, states)
    assert bounds.mean_width() < 2 * (states.amax(0) - states.amin(0)).mean()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_encloses_a_loop(method):
    loop = nv.ClosedLoop(pendulum, damper, 0.1, 3)
    assert_encloses(nv.reach(loop, BOX, method=method), runs(loop, BOX))
    result = nv.verify(loop, BOX, nv.Always(nv.Inside(-1.5, 1.5)), method=method, max_iterations=8)
    assert result.verdict == "SAFE"


@pytest.mark.parametrize("split", ["naive", "msir", "ing"])
def test_the_published_rules_refine_a_loop(split):
    # With one wide side, since ing may halve the same side of a box for ever.
    box = nv.Interval([1.0, -0.1], [1.0, 0.1])
    loop = nv.ClosedLoop(pendulum, damper, 0.1, 3)
    coarse = nv.reach(loop, box, method="ctmm").upper[1]
    limit = 0.8 * coarse + 0.2 * runs(loop, box)[:, 1].max()
    property = nv.Inside(-2, [2, limit.item()])
    result = nv.verify(loop, box, property, method="ctmm", split=split, max_iterations=8)
    assert result.verdict == "SAFE" and len(result.cells) > 1
