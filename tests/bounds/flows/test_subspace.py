"""Flows through narrow layers, rewritten in their subspaces."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.bounds.flows.one_call import enclose
from tests.sampling import contains, looseness, points
from torchnodev.arithmetic.rounding import Ball
from torchnodev.bounds import zonotope
from torchnodev.bounds.flows import subspace
from torchnodev.bounds.trajectories import times_of
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import NEVER
from torchnodev.graph.tracer import trace

SIZE = 48
with torch.random.fork_rng():
    torch.manual_seed(0)
    DOWN, GATE, TIMED, MIDDLE, UP, TIMED_UP, BROAD, BACK = (
        nn.Linear(*pair).double().requires_grad_(False)
        for pair in [(48, 3), (48, 3), (49, 3), (3, 3), (3, 48), (4, 48), (3, 60), (60, 3)]
    )
    BOX = nv.Interval.around(torch.randn(SIZE, dtype=torch.float64), 0.01)
RATES = torch.linspace(0.5, 1, SIZE, dtype=torch.float64)


def timed(t, x):
    return torch.cat([x, t.expand_as(x[..., :1])], -1)


def plain(t, x, start=None):
    return UP(DOWN(x).tanh())


# Each field, which may read its start, and the number of states that its flow is left with.
FIELDS = {
    "tanh": (plain, 6),
    "two hidden layers": (lambda t, x, _: UP(MIDDLE(DOWN(x).relu()).tanh()), 6),
    "a broad middle": (lambda t, x, _: UP(BACK(BROAD(DOWN(x)).tanh())), 6),
    "a gate": (lambda t, x, _: UP(DOWN(x).tanh() * GATE(x).sigmoid()), 9),
    "two branches": (lambda t, x, _: plain(t, x) - UP(GATE(x).sin()) / 3 + RATES, 12),
    "a linear branch": (lambda t, x, _: UP(DOWN(x).tanh() + GATE(x)), 9),
    "time in each layer": (lambda t, x, _: TIMED_UP(timed(t, TIMED(timed(t, x)).tanh())), 8),
    "a function of time": (lambda t, x, _: UP(TIMED(timed(t.sin(), x)).tanh()), 7),
    "a held input": (lambda t, x, start: UP((DOWN(x) + GATE(start)).tanh()), 6),
    "damped": (lambda t, x, _: plain(t, x) - x, 6),
    "damped and scaled": (lambda t, x, _: 0.7 * (plain(t, x) - 0.3 * x), 6),
    "damped and timed": (lambda t, x, _: UP(TIMED(timed(t, x)).tanh()) - 0.8 * x, 8),
    "unevenly damped": (lambda t, x, _: plain(t, x) - RATES * x, SIZE),
    "a shifted state": (lambda t, x, _: plain(t, x) - x.roll(1, -1), SIZE),
    "a wide function first": (lambda t, x, _: plain(t, x.tanh()), SIZE),
    "a wide function last": (lambda t, x, _: plain(t, x).tanh(), SIZE),
}


def model_of(field, times=(0.5, 1.5)):
    def model(x):
        instants = torch.as_tensor(times, dtype=torch.float64)
        states = odeint(lambda t, y: field(t, y, x), x, instants, rtol=1e-10, atol=1e-11)
        return states[1:].movedim(0, -2).flatten(-2)

    return model


def flows_of(model):
    cells = BOX[None].box()
    return ZonotopeMethod(trace(model, cells), cells.lower).graph.flows


def extremes(model):
    """Outputs at random points, and at corners that are about the worst for some of them."""
    slopes = (torch.eye(SIZE) + UP.weight @ DOWN.weight)[:8].sign() * 0.01
    return model(torch.cat([points(BOX, 30), BOX.centre + slopes, BOX.centre - slopes]))


@pytest.mark.parametrize("name", FIELDS)
def test_the_small_flow_encloses_trajectories(name):
    field, states = FIELDS[name]
    model = model_of(field)
    assert [flow.size for flow in flows_of(model)] == [states]
    if states < SIZE:
        values, bounds = extremes(model), enclose(model, BOX)
        assert contains(bounds, values) and looseness(bounds, values) < 3
        point = enclose(model, nv.Interval.around(BOX.centre, 0))
        assert contains(point, model(BOX.centre)) and (point.upper - point.lower).max() < 1e-4


@pytest.mark.parametrize("name", ["tanh", "damped and timed"])
@pytest.mark.parametrize("times", [(0, 0.3, 1), (1, 0.5, 0), tuple(k / 9 for k in range(10))])
def test_output_times_share_one_small_flow(name, times):
    model = model_of(FIELDS[name][0], times)
    flows = flows_of(model)
    assert [len(times_of(flow)) for flow in flows] == ([2, 2] if len(times) == 3 else [10])
    assert len({flow.field for flow in flows}) == 1 and flows[0].field.input_size < 9
    assert contains(enclose(model, BOX), extremes(model))


def test_a_second_solve_may_start_from_the_middle_of_the_first():
    first, second = model_of(plain, (0, 0.5, 1)), model_of(plain, (0.5, 1))

    def model(x):
        states = first(x)
        return second(states[..., :SIZE]) - states[..., SIZE:] + second(states[..., SIZE:])

    assert contains(enclose(model, BOX), extremes(model))


def test_it_is_no_looser_than_the_whole_flow_after_many_relus(monkeypatch):
    torch.manual_seed(0)
    stem = nn.Sequential(nn.Linear(SIZE, 400), nn.ReLU(), nn.Linear(400, SIZE)).double()
    head, inputs = nn.Linear(SIZE, 4).double(), nv.Interval.around(BOX.centre, 0.2)

    def model(x):
        return head(model_of(plain)(stem(x) / 8))

    reduced = enclose(model, inputs)
    assert contains(reduced, model(points(inputs)))
    monkeypatch.setattr(zonotope, "reduce_flows", lambda graph, like: graph)
    whole = enclose(model, inputs)
    assert (reduced.upper - reduced.lower).sum() <= 1.01 * (whole.upper - whole.lower).sum()


def test_few_inputs_may_be_lifted_to_the_states():
    inputs = nv.Interval.around(BOX.centre[:3], 0.2)

    def model(x):
        return model_of(FIELDS["damped"][0])(UP(x))

    values, bounds = model(points(inputs)), enclose(model, inputs)
    assert contains(bounds, values) and looseness(bounds, values) < 1.05


def test_trajectories_escape_if_the_loop_is_a_little_off(monkeypatch):
    small_field, model = subspace._small_field, model_of(plain)

    def weakened(field, forms, exits, loop, *rest):
        return small_field(field, forms, exits, Ball(loop.centre * 0.999, loop.radius), *rest)

    monkeypatch.setattr(subspace, "_small_field", weakened)
    assert not contains(enclose(model, nv.Interval.around(BOX.centre, 0)), model(BOX.centre))


def test_the_rounding_of_the_loop_is_enclosed():
    """V U is exactly 1, but it may be computed as 0."""
    like = torch.zeros(1, SIZE, dtype=torch.float64)
    down, up = like.clone(), like.clone()
    down[0, :3], up[0, :3] = 1.0, torch.tensor([2.0**54, 1.0, -(2.0**54)])
    graph = trace(model_of(lambda t, x, _: (x @ down.T).relu() @ up), BOX[None].box())
    loop = subspace.reduce_flows(graph, like).flows[0].field.nodes[-1].terms[0].map
    assert (loop.weight[0] - 1).abs() <= loop.error[0]


def test_a_watched_flow_keeps_its_states():
    cells = BOX[None].box()
    graph = trace(model_of(plain), cells)
    nodes = [replace(node, watch=object()) if node in graph.flows else node for node in graph.nodes]
    watched = replace(graph, nodes=tuple(nodes))
    assert subspace.reduce_flows(watched, cells.lower) is watched


def test_gradients_agree_with_differences():
    cells = BOX[None].box()

    def width(gains):
        model = model_of(lambda t, x, _: UP(DOWN(x * gains[0]).tanh()) * gains[1] - x)
        method = ZonotopeMethod(trace(model, cells, differentiable=True), cells.lower)
        assert method.graph.flows[0].size == 6
        box = method.bound(cells, NEVER).box
        return (box.upper - box.lower).sum()

    gains = torch.ones(2, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(width(gains), gains)
    steps = 1e-4 * torch.eye(2, dtype=torch.float64)
    differences = torch.stack([width(gains + s) - width(gains - s) for s in steps]) / 2e-4
    torch.testing.assert_close(gradient, differences, rtol=0.02, atol=0)
