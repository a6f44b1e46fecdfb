"""Wide flows against exact solutions, and within models against solved trajectories."""

import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torchdiffeq import odeint

import torchnodev as nv
from tests import random_flows
from tests.arithmetic.functions.exact import mp
from tests.bounds.flows import test_tube
from tests.bounds.flows.exact import KINKED, SMOOTH, SQUARE, Solved, evenly
from tests.bounds.flows.one_call import enclose
from tests.bounds.flows.tampering import changed, plus, windows
from tests.bounds.flows.wide.tampering import path, plan, short_series
from tests.random_models import weight
from tests.sampling import contains, looseness, points, solve
from torchnodev.arithmetic import chebyshev
from torchnodev.bounds import zonotope, zonotope_walk
from torchnodev.deadline import NEVER
from torchnodev.graph.tracer import trace
from torchnodev.properties.specification import Specification

FLOWS = SMOOTH | KINKED


@pytest.mark.parametrize("name", FLOWS)
def test_exact_solutions_are_enclosed_at_each_width(name, monkeypatch):
    plan(finest=4)(monkeypatch)
    flow, times = FLOWS[name], evenly(0.6, 7)
    start = [0.3, 0.8] if name in ("pendulum", "shear", "spiral") else [0.6]
    boxes = nv.Interval.around(torch.tensor([start] * 3).double(), [[0], [1e-12], [0.05]])
    enclosures = flow.enclose(boxes, times)
    assert enclosures.radius.max() < 0.3
    for box, enclosure in zip(boxes, enclosures, strict=True):
        assert not flow.escapes(box, times, enclosure)


def test_many_output_times(monkeypatch):
    plan(finest=8, kept=2)(monkeypatch)
    flow, times, box = KINKED["relu"], evenly(1.0, 200), nv.Interval([0.2], [0.4])
    enclosure = flow.enclose(box, times)
    assert not flow.escapes(box, times, enclosure)
    assert enclosure.radius.max() < 0.15


ODD_FIELDS = {
    "its input": (lambda t, x: x, lambda t, x: x * mp.exp(t)),
    "a constant": (lambda t, x: torch.ones_like(x), lambda t, x: x + t),
    "a unit": (lambda t, x: x.tanh(), lambda t, x: mp.asinh(mp.sinh(x) * mp.exp(t))),
    "a node times itself": (lambda t, x: x * x, lambda t, x: x / (1 - x * t)),
    "a unit of a unit": (lambda t, x: x.abs().square(), lambda t, x: x / (1 - x * t)),
    "a unit that another reads": (
        lambda t, x: x.relu() - x.relu().square(),
        lambda t, x: x / (x + (1 - x) * mp.exp(-t)),
    ),
}


@pytest.mark.parametrize("name", ODD_FIELDS)
def test_a_field_whose_output_is(name, monkeypatch):
    monkeypatch.setattr(zonotope, "solve_affine_flows", lambda graph, like: graph)
    windows(0.125)(monkeypatch)
    field, solution = ODD_FIELDS[name]
    box = nv.Interval([0.2], [0.3])
    lower, upper = (end.item() for end in enclose(nv.ODEBlock(field), box).box())
    least, most = (solution(mp.mpf(1), mp.mpf(end.item())) for end in box.box())
    assert least - 0.02 < lower <= least and most <= upper < most + 0.02


@pytest.mark.parametrize("scale", [1e-300, 1e-155, 1e-80, 1e50, 1e200])
def test_tiny_and_huge_states(scale, monkeypatch):
    windows(0.25)(monkeypatch)
    flow = Solved(lambda t, x: [x.abs()], lambda t, x: [x * mp.exp(t if x > 0 else -t)])
    box = nv.Interval.around(torch.zeros(1).double(), scale)
    assert not flow.escapes(box, [0.5], flow.enclose(box, [0.5]))


def test_a_lost_cell_has_no_bound_and_leaves_the_others_alone(monkeypatch):
    windows(0.125)(monkeypatch)
    boxes = nv.Interval.around(torch.tensor([[0.2], [2.0], [-0.3]]).double(), 0.01)
    times = evenly(1.0, 8)

    def model(x):
        return torch.cat([(states := SQUARE.model(times)(x)), states.tanh() - states], 1)

    enclosures = enclose(model, boxes)
    assert enclosures.upper[1, 3:8].eq(math.inf).all()
    assert enclosures.lower[1, 11:].eq(-math.inf).all()
    assert not SQUARE.escapes(boxes[1], times[:3], enclosures[1, :3])
    for cell in 0, 2:
        assert not SQUARE.escapes(boxes[cell], times, enclosures[cell, :8])
        torch.testing.assert_close(enclosures[cell].box(), enclose(model, boxes[cell]).box())


@pytest.mark.parametrize("radius", [0, 1e-12, 0.05])
def test_the_margin_of_always_is_below_the_true_one(radius, monkeypatch):
    windows(1 / 16)(monkeypatch)
    assert 0 <= test_tube.room(radius) < 0.01 + 2 * radius


def test_the_peak_escapes_without_the_paths_second_derivative(monkeypatch):
    windows(1 / 8)(monkeypatch)
    assert test_tube.room(0) >= 0
    changed(chebyshev, "taylor_bounds", torch.zeros_like)(monkeypatch)
    assert test_tube.room(0) < 0


@pytest.mark.parametrize(
    "choose", [path(plus(-1e-2)), path(plus(-1e-2, 0, 1e-2)), short_series, plan(kept=0)]
)
def test_a_wrong_proposal_does_not_hide_the_peak(choose, monkeypatch):
    windows(1 / 8)(monkeypatch)
    choose(monkeypatch)
    assert 0 <= test_tube.room(0.05) < 1


@pytest.mark.parametrize("times", [2, 9])
def test_the_tube_and_the_margin_of_a_network_hold_at_every_instant(times, monkeypatch):
    plan(finest=6, kept=4)(monkeypatch)
    first, second, box = weight(6, 12), weight(12, 6), nv.Interval.around(weight(6), 0.05)
    cells, span = box[None].box(), torch.linspace(0, 1, times).double()

    def field(t, x):
        return (x @ first + t).relu() @ second

    graph = trace(lambda x: odeint(field, x, span)[-1], cells)
    spec = Specification(graph, nv.Always(nv.Inside(-9, 3)), cells.lower)
    bounds = zonotope.ZonotopeMethod(spec.graph, cells.lower).bound(cells, NEVER)
    lower, upper = (end[0, :, :6] for end in bounds.tube)
    states = solve(field, points(box, 64), [0, *evenly(1.0, 2 * len(lower))])
    for marks in states[:-1:2], states[1::2], states[2::2]:
        assert contains(nv.Interval(lower, upper), marks.transpose(0, 1))
    assert 0 <= 3 - states.max() - bounds.box.lower[0, 0] < 0.2


SIZE = 8


def block(norm=random_flows.unchanged, size=SIZE, times=2):
    first, second, bias = weight(size, size), weight(size, size), weight(size)
    span = torch.linspace(0, 0.5, times).double()

    def field(t, x):
        return norm(x @ first + bias).tanh() @ second

    return lambda x: odeint(field, x, span, rtol=1e-10, atol=1e-10)[-1]


def layer(function):
    matrix = weight(SIZE, SIZE)
    return lambda x: function(x @ matrix)


def chain(*parts):
    def model(x):
        for part in parts:
            x = part(x)
        return x

    return model


def skipped(part, sign=1):
    return lambda x: part(x) + sign * x


def side_by_side(left, right):
    return lambda x: left(x) * right(x)


def through_a_wide_layer():
    up, down = weight(SIZE, 40), weight(40, SIZE)
    return lambda x: (x @ up).relu() @ down


def small_flow():
    flow = block(size=2)
    return lambda x: torch.cat([flow(x[:, :2]), x[:, 2:]], 1) - x.roll(1, 1)


MODELS = {
    "a LayerNorm": lambda: block(partial(F.layer_norm, normalized_shape=[SIZE])),
    "a GroupNorm": lambda: block(partial(F.group_norm, num_groups=2, eps=0.1)),
    "layers before and after": lambda: chain(layer(F.relu), block(), layer(torch.sin)),
    "many layers after": lambda: chain(
        block(), *(skipped(layer(torch.sin), 0.3) for _ in range(20))
    ),
    "two flows in a row": lambda: chain(block(), block()),
    "a way past each of two": lambda: chain(skipped(block()), layer(F.relu), skipped(block(), -1)),
    "a way past both": lambda: chain(layer(F.relu), skipped(chain(block(), block(times=8)), -1)),
    "two flows side by side": lambda: chain(side_by_side(block(), block()), block()),
    "a small flow after": lambda: chain(block(), small_flow()),
    "a small flow between": lambda: chain(block(), small_flow(), block()),
    "wide layers": lambda: chain(through_a_wide_layer(), block(), through_a_wide_layer()),
}


@pytest.mark.parametrize(
    ("name", "cap"),
    [(name, 2**26) for name in MODELS]
    + [(name, cap) for name in ("wide layers", "a way past both") for cap in (1, 60, 700)],
)
def test_models_round_a_flow(name, cap, monkeypatch):
    monkeypatch.setattr(zonotope, "is_wide", lambda field, is_curved: field.input_size == SIZE)
    monkeypatch.setattr(zonotope_walk, "_LAYER_ENTRIES", cap)
    plan(finest=4, kept=SIZE)(monkeypatch)
    model, box = MODELS[name](), nv.Interval.around(2 * weight(SIZE), 0.01)
    enclosure = enclose(model, box)
    outputs = model(torch.cat([points(box, 40), steepest_corners(model, box)]))
    assert contains(enclosure, outputs)
    assert looseness(enclosure, outputs) < 2


def steepest_corners(model, box):
    """For each output, the corners to which its gradient at the centre points and its opposite."""
    starts = box.centre.repeat(SIZE, 1).requires_grad_()
    (slopes,) = torch.autograd.grad(model(starts).trace(), starts)
    return box.upper.where(torch.cat([slopes, -slopes]) > 0, box.lower)


def drifting(x):
    """y gains |x|. For |x| ≤ 1 the gain is all noise, and reaches both its bounds."""
    span = torch.tensor([0.0, 1.0], dtype=torch.float64)
    return odeint(lambda t, z: torch.stack([0 * z[:, 0], z[:, 0].abs()], 1), x, span)[-1]


def gain(x):
    return drifting(torch.stack([x, 0 * x], 1))[:, 1]


def added(x, y):
    return drifting(torch.stack([x, y], 1))[:, 1]


def many_units(x):
    """The identity on x > −9, with enough units that symbols are dropped and moved."""
    return (x[:, None].expand(-1, 200) + 9).relu().relu().relu().relu()[:, 0] - 9


# Each ranges over [−1, 1]. It would be 0 if two sources of noise were to share a symbol.
DIFFERENCES = {
    "two flows": lambda x, y: gain(x) - gain(y),
    "a layer and a flow": lambda x, y: x.abs() - gain(y),
    "a flow and a layer": lambda x, y: gain(x) - y.abs(),
    "a layer into a flow": lambda x, y: added(x, -y.abs()),
    "a flow into a flow": lambda x, y: added(x, -gain(y)),
    "symbols that have moved": lambda x, y: many_units(gain(x) - x.abs() + gain(x)) - gain(y),
    "a flow whose noise has gone": lambda x, y: (
        (gain(x) - 9).relu() + many_units(gain(y)) - x.abs()
    ),
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_noise_from_different_places_does_not_cancel(name, monkeypatch):
    windows(0.5)(monkeypatch)
    enclosure = enclose(lambda x: DIFFERENCES[name](*x.unbind(1)), nv.Interval([-1, -1], [1, 1]))
    assert -2.5 < enclosure.lower <= -1 and 1 <= enclosure.upper < 2.5


def test_slack_past_a_narrowing_map_gets_symbols_of_its_own(monkeypatch):
    monkeypatch.setattr(zonotope_walk, "_LAYER_ENTRIES", 60)
    shares = torch.full((40, 1), 1e-6, dtype=torch.float64).index_fill(0, torch.tensor(0), 1)

    def model(x):
        first, wide = x[:, :1].abs(), x[:, 1:].abs()
        return first - (wide @ shares + 9).relu() + 9

    enclosure = enclose(model, nv.Interval.around(torch.zeros(41).double(), 1))
    assert -1.01 < enclosure.lower <= -1 and 1 <= enclosure.upper < 1.01


def test_noise_from_one_flow_cancels(monkeypatch):
    windows(0.5)(monkeypatch)
    enclosure = enclose(lambda x: many_units(y := gain(x[:, 0])) - y, nv.Interval([-1], [1]))
    assert enclosure.radius < 1e-6


def test_a_huge_weight_before_a_tiny_one(monkeypatch):
    windows(0.5)(monkeypatch)
    up, down = torch.zeros(2, 2, 1).double(), torch.eye(2).double()[..., None] / 1e300
    up[1, 0] = 1e300
    flow = nv.ODEBlock(lambda t, x: F.conv1d(F.conv1d(x.abs()[..., None], up), down)[..., 0])
    enclosure = enclose(lambda x: flow(x)[:, 1] * 1e-30, nv.Interval([-1, 0], [1, 0]))
    assert enclosure.lower <= 0 and enclosure.upper > 0.99e-30
