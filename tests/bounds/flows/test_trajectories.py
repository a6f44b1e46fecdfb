"""Runs of flows that are joined into one node, however the model reads their states."""

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests.bounds.flows.one_call import enclose
from tests.deadlines import CountedDeadline
from tests.sampling import contains, looseness, points
from torchnodev.bounds.trajectories import join_flows, times_of
from torchnodev.graph.nodes import Flow
from torchnodev.graph.tracer import trace

BOX = nv.Interval.around([0.3, 0.8], 1e-3)
TIMES = torch.linspace(0, 1, 10, dtype=torch.float64) ** 2
MIXING = torch.linspace(-1, 2, 6, dtype=torch.float64).view(2, 3)


def pendulum(t, x):
    return torch.stack([x[..., 1], t - x[..., 0].sin()], -1)


def solve(x, times=TIMES, field=pendulum):
    return odeint(field, x, times, rtol=1e-10, atol=1e-11).transpose(0, 1)


def spans(model):
    """How many output times each flow of the joined graph has."""
    like = BOX.lower[None]
    graph = join_flows(trace(model, BOX[None].box()), like)
    return [len(times_of(node)) - 1 for node in graph.nodes if isinstance(node, Flow)]


MODELS = {
    "all states": (solve, [9]),
    "few times": (lambda x: solve(x, TIMES[:4]), [1, 1, 1]),
    "backwards": (lambda x: solve(x, TIMES.flip(0)), [9]),
    "out of order": (lambda x: solve(x)[:, [7, 2, 9, 2, 0]].flip(2), [9]),
    "a sum over the times": (lambda x: solve(x).sum(1) / 3, [9]),
    "a dense layer": (lambda x: solve(x) @ MIXING, [9]),
    "a function and a product": (lambda x: (y := solve(x))[:, 4].tanh() * y[:, 9], [9]),
    "a second solve from the middle": (
        lambda x: (y := solve(x))[:, 1:] + solve(y[:, 4])[:, 1:],
        [9, 9],
    ),
    "another field goes on": (
        lambda x: solve(solve(x)[:, -1], TIMES + 1, lambda t, y: -y.tanh()),
        [9, 9],
    ),
    "the same field starts again": (lambda x: solve(solve(x)[:, -1]), [9, 9]),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_joined_graph_encloses_the_model_closely(name):
    model, expected = MODELS[name]
    enclosure, outputs = enclose(model, BOX), model(points(BOX, 40)).flatten(1)
    assert spans(model) == expected
    assert contains(enclosure, outputs) and looseness(enclosure, outputs) < 1.2


def test_more_output_times_take_no_more_windows():
    deadlines = {count: CountedDeadline() for count in (10, 200)}
    for count, deadline in deadlines.items():
        times = torch.linspace(0, 3, count, dtype=torch.float64)
        enclose(lambda x, times=times: solve(x, times), BOX, deadline)
    assert deadlines[200].checks == deadlines[10].checks


def test_the_times_before_a_blow_up_keep_their_bounds():
    times = torch.linspace(0, 1.5, 11, dtype=torch.float64)
    enclosure = enclose(lambda x: solve(x, times, lambda t, y: y * y), nv.Interval([1], [1.001]))
    assert contains(enclosure[:6], 1 / (1 - times[:6]), 1e-15)
    assert enclosure.upper[:6].isfinite().all() and enclosure.upper[7:].isinf().all()
