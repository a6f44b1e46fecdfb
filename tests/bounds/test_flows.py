"""Enclosures of flows, against solved trajectories and closed forms."""

import math

import mpmath
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.sampling import contains, looseness, points, solve
from torchnodev.bounds.flows import field as field_module
from torchnodev.bounds.flows import relaxed, symbols
from torchnodev.cli.config.problem import load_problem

OPERATIONS = {
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "relu": F.relu,
    "leaky_relu": lambda z: F.leaky_relu(z, 0.2),
    "elu": F.elu,
    "softplus": F.softplus,
    "silu": F.silu,
    "gelu": F.gelu,
    "sin": torch.sin,
    "cos": torch.cos,
    "exp": lambda z: torch.exp(-z * z),
    "log": lambda z: torch.log(2 + z**2),
    "sqrt": lambda z: torch.sqrt(1 + z * z),
    "cube": lambda z: 0.3 * z**3,
    "power": lambda z: (2 + z.sin()) ** -1.5,
    "product": lambda z: z * z.flip(-1),
    "division": lambda z: z / (2 + z.roll(1, -1).cos()),
    "abs": torch.abs,
    "clamp": lambda z: z.clamp(-0.2, 0.3),
    "rearranged": lambda z: torch.cat([z[..., 3:].tanh(), z[..., [2, 0, 1]]], -1),
    "affine": lambda z: z / 3,
}


def random_field(names, size=3):
    layers = [nn.Linear(size if i == 0 else 6, 6).double() for i in range(len(names))]
    last = nn.Linear(6, size).double()

    def field(t, x):
        for layer, name in zip(layers, names, strict=True):
            x = OPERATIONS[name](layer(x))
        return 2 * last(x)

    return field


def random_box(radius, size=3):
    return nv.Interval.around(torch.randn(size, dtype=torch.float64) / 2, radius)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_is_enclosed_usefully(name):
    field, box = random_field([name]), random_box(0.1)
    enclosure = nv.reach(nv.ODEBlock(field), box)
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

    enclosure = nv.reach(nv.ODEBlock(field, span), box)
    assert contains(enclosure, solve(field, points(box, 20), span)[-1])
    assert radius > 0.1 or enclosure.upper.isfinite().all()


def test_trajectories_escape_when_the_relaxation_error_is_dropped(monkeypatch):
    field, box = random_field(["sin"]), random_box(0.5)
    ends = solve(field, points(box), [0, 1])[-1]
    assert contains(nv.reach(nv.ODEBlock(field), box), ends)
    relax = field_module._Level.relax

    def weakened(self, box):
        slope, offset, radius = relax(self, box)
        return slope, offset, radius * 0

    monkeypatch.setattr(field_module._Level, "relax", weakened)
    assert not contains(nv.reach(nv.ODEBlock(field), box), ends)


CLOSED_FORMS = {
    "decay": (lambda t, x: -x, lambda x, t: x * mpmath.exp(-t)),
    "forced": (lambda t, x: t - x, lambda x, t: (x + 1) * mpmath.exp(-t) + t - 1),
    "square": (lambda t, x: x * x, lambda x, t: x / (1 - x * t)),
    "cube": (lambda t, x: -(x**3), lambda x, t: x / mpmath.sqrt(1 + 2 * x * x * t)),
    "logistic": (lambda t, x: x * (1 - x), lambda x, t: x / (x + (1 - x) * mpmath.exp(-t))),
    "exp": (lambda t, x: torch.exp(-x), lambda x, t: mpmath.log(mpmath.exp(x) + t)),
    "sin": (lambda t, x: x.sin(), lambda x, t: 2 * mpmath.atan(mpmath.tan(x / 2) * mpmath.exp(t))),
    "tanh": (lambda t, x: x.tanh(), lambda x, t: mpmath.asinh(mpmath.sinh(x) * mpmath.exp(t))),
    "sqrt": (lambda t, x: x.sqrt(), lambda x, t: (mpmath.sqrt(x) + t / 2) ** 2),
    "reciprocal": (lambda t, x: 1 / x, lambda x, t: mpmath.sqrt(x * x + 2 * t)),
    "relu": (lambda t, x: x.relu(), lambda x, t: x * mpmath.exp(t)),
    "periodic": (lambda t, x: x * t.cos(), lambda x, t: x * mpmath.exp(mpmath.sin(t))),
}


@pytest.mark.parametrize("horizon", [1e-7, 0.1, 1.3])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_from_a_point_with_no_tolerance(name, horizon):
    field, flow = CLOSED_FORMS[name]
    enclosure = nv.reach(nv.ODEBlock(field, horizon), nv.Interval([0.3], [0.3]))
    with mpmath.workdps(50):
        truth = flow(mpmath.mpf(0.3), mpmath.mpf(horizon))
        assert enclosure.lower.item() <= truth <= enclosure.upper.item()
    assert enclosure.upper - enclosure.lower < 1e-4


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
    together = nv.reach(model, boxes)
    assert together.upper[1] == math.inf
    for row in (0, 2, 3):
        alone, truth = nv.reach(model, boxes[row]), boxes.upper[row] / (1 - boxes.upper[row])
        assert truth <= together.upper[row] <= alone.upper + 1e-9


def test_a_narrow_affine_field_matches_the_dense_exponential():
    inward, outward = nn.Linear(80, 3).double(), nn.Linear(3, 80).double()
    box = random_box(0.1, 80)
    enclosure = nv.reach(nv.ODEBlock(lambda t, x: outward(inward(x)), 2.0), box)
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

    enclosure = nv.reach(model, box)
    with torch.no_grad():
        outputs = model(points(box))
    assert contains(enclosure, outputs) and looseness(enclosure, outputs) < 1.6


def test_a_step_that_underflows_gives_no_wrong_bound():
    model = nv.ODEBlock(lambda t, x: 1e305 * x.relu(), 1.1e-305)
    enclosure = nv.reach(model, nv.Interval([1e-20], [1e-20]))
    assert enclosure.lower.item() <= 1e-20 * math.exp(1.1) <= enclosure.upper.item()


def test_windows_of_fewer_steps_tile_the_span(monkeypatch):
    counts, close = set(), relaxed.close_window

    def counting(field, start, inputs, guess, step, steps, deadline):
        counts.add(steps)
        # Long windows fail, as they do for a strongly nonlinear field.
        is_short = step.max() * steps < 0.15
        return close(field, start, inputs, guess, step, steps, deadline) if is_short else []

    monkeypatch.setattr(relaxed, "close_window", counting)
    starts = torch.linspace(0.1, 0.9, 5, dtype=torch.float64)[:, None]
    boxes = nv.Interval.around(starts, 0.01)
    enclosure = nv.reach(nv.ODEBlock(lambda x: x * (1 - x), 2.0), boxes)
    lower, upper = (x / (x + (1 - x) * math.exp(-2)) for x in (boxes.lower, boxes.upper))
    assert len(counts) > 1
    assert ((enclosure.lower <= lower) & (upper <= enclosure.upper)).all()
    assert (enclosure.upper - enclosure.lower <= 1.1 * (upper - lower)).all()


def test_a_window_that_closes_on_ranges_that_ran_away_is_taken_again():
    # The field is constant up to a steep barrier, at which every path comes to rest.
    model = nv.ODEBlock(lambda x: 1 - 2 * torch.relu(1 - (x - 0.53).abs() / 0.01))
    lower, upper = nv.reach(model, nv.Interval([0], [0.001])).box()
    assert 0.525 - 1e-4 < lower <= 0.525 <= upper < 0.525 + 1e-4


def test_a_cells_bound_does_not_depend_on_its_batch():
    """Or the counts of a search would depend on its workers."""
    model, inputs, _, _ = load_problem("cartpole_long")
    radii = torch.tensor([1e-5, 0.002, 0.005, 0.007], dtype=torch.float64)[:, None]
    boxes = nv.Interval.around(inputs.centre.expand(4, -1), radii)
    together = nv.reach(model, boxes)
    for row, box in enumerate(boxes):
        torch.testing.assert_close(
            nv.reach(model, box).radius, together.radius[row], rtol=1e-6, atol=0
        )


def test_more_symbols_are_carried_where_boxing_would_cost_width(monkeypatch):
    model, inputs, _, _ = load_problem("cartpole_long", {"inputs.radius": 0.01})
    raised = nv.reach(model, inputs)
    assert contains(raised, solve(model.field, points(inputs), [0, 1])[-1])
    monkeypatch.setattr(symbols, "_MOST_RAISED", 1)
    assert raised.mean_width() < 0.95 * nv.reach(model, inputs).mean_width()
