"""Masks that depend on the input: their values at points, ties included, and their bounds."""

from math import inf, nan

import pytest
import torch
from torch.nn import functional as F
from torchdiffeq import odeint

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Elementwise
from torchnodev.graph.tracer import trace

pytestmark = pytest.mark.filterwarnings("ignore")
where = torch.where


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def assigning(x):
    y = x.clone()
    y[y < 0.5] = -2.0
    mask = x > 0
    mask &= x.flip(0) < 1
    return y * mask


CHOICES = {
    "steps": lambda x: torch.stack([x > 0.5, x >= 0.5, x < 0.5, x <= 0.5, x == 1, x != 1]) * 1.0,
    "two values": lambda x: (x > x.flip(0)).double() - 2 * (x <= x.flip(0)) + (x == x.flip(0)),
    "limits": lambda x: (x >= tensor([0.5, -1])) * 1.0 + (tensor([1, 0]) > x),
    "infinite limits": lambda x: (x >= tensor([inf, 0.5])) * 1.0 + (x > tensor([-inf, inf])),
    "logic": lambda x: ((x > 0) & (x < 1) | ~(x.flip(0) > -1) ^ (x > 0.5)).double(),
    "numbers as masks": lambda x: x.logical_and(x - 1) * 1.0 + x.bool() + 2.0 * x.logical_not(),
    "reductions": lambda x: (x > 0).all() + 2.0 * (x > 0).any(0) + (x.max() >= 1) + (x < 1).sum(),
    "counts": lambda x: ((x > 0).sum() >= 1) * x + ((x > 0).long() - (x < 0).long() == -1),
    "heaviside": lambda x: sum(x.heaviside(tensor(value)) for value in (0, 0.5, 1, [0.2, 3])),
    "leaky": lambda x: where(x > 0, x, 0.1 * x),
    "elu": lambda x: where(x <= 0, x.exp() - 1, x),
    "jump": lambda x: where(x >= 0.5, x.sin(), x * x + 2),
    "nested": lambda x: where(x > 0, x.sign() + where(x > 1, x, 2.0), where(x >= 0, 7, -1)),
    "shifted": lambda x: where(x - 1 > 0, x - 1, 3 - x),
    "own limits": lambda x: where(x > tensor([0.5, -1]), 2 * x, x.tanh()),
    "greater": lambda x: where(x > x.flip(0), x, x.flip(0)),
    "lesser": lambda x: where(x >= x.flip(0), x.flip(0), x),
    "huber": lambda x: where(x.abs() < 1, x * x / 2, x.abs() - 0.5),
    "other value": lambda x: where(x[0] > 0, x[1].cos(), x),
    "band": lambda x: where((x > 0) & (x < 1), 3.0, -1.0) + where((x > 0) | (x < -1), 2.0, x),
    "root": lambda x: where(x > 0, x.sqrt(), -x) + where(x > 1, (x - 1).sqrt(), 0),
    "quotient": lambda x: where(x[0] > 0.5, x[1] / x[0], x[1]),
    "pole": lambda x: where(x > 0, x.log(), 0) + where(x < 0, 1 / x, x),
    "product": lambda x: (x > 0) * x + (2 * x + 1) * (x <= 1).double(),
    "masked_fill": lambda x: x.masked_fill(x.flip(0) > 0, 3.0),
    "assignment": assigning,
    "activations": lambda x: F.threshold(x, 0.5, 2.0) + F.hardshrink(x, 1.0),
    "nan_to_num": lambda x: x.nan_to_num() + x.exp().nan_to_num(1.0),
}
GRID = torch.cartesian_prod(*[tensor([-2, -1, -0.3, 0, 0.5, 0.7, 1, 1.5])] * 2)
CELL = Box(tensor([0.1, 0.1]), tensor([0.3, 0.4]))


def real_outputs(model, points):
    return torch.stack([model(point).flatten().double() for point in points])


@pytest.mark.parametrize("name", CHOICES)
def test_values_at_ties_are_torchs_own_and_bounds_hold_them(name):
    graph, real = trace(CHOICES[name], CELL), real_outputs(CHOICES[name], GRID)
    torch.testing.assert_close(output_value(graph, GRID), real.double(), atol=1e-6, rtol=0)
    ends = GRID[torch.randint(len(GRID), (2, 40), generator=torch.Generator().manual_seed(0))]
    cells = Box(ends.amin(0), ends.amax(0))
    inside = ((cells.lower[:, None] <= GRID) & (cells.upper[:, None] >= GRID)).all(-1)
    for method in ("interval", "zonotope", "crown"):
        box = METHODS[method](graph, GRID).bound(cells, NEVER).box
        holds = (box.lower[:, None] - 1e-7 <= real) & (real <= box.upper[:, None] + 1e-7)
        is_bounded = box.is_finite()
        assert holds.all(-1)[inside & is_bounded[:, None]].all()
        assert is_bounded.all() or (name == "pole" and is_bounded.any())


@pytest.mark.parametrize("method", ["interval", "zonotope"])
def test_a_choice_that_is_continuous_is_as_tight_as_its_activation(method):
    box = nv.Interval(tensor([-1, 0.5, -3]), tensor([2, 1, -2]))

    def width(activation):
        found = nv.reach(lambda x: activation(x) - 0.5 * x, box, method=method)
        return found.upper - found.lower

    assert (width(CHOICES["leaky"]) <= width(lambda x: F.leaky_relu(x, 0.1)) + 1e-9).all()
    assert (width(lambda x: x * (x > 0)) <= width(torch.relu) + 1e-9).all()


def test_a_continuous_choice_in_a_field_leaves_no_step():
    def model(x):
        return odeint(lambda t, y: where(y > 0.2, 0.2 - y, 0.1 - y / 2), x, tensor([0, 1]))[-1]

    (flow,) = trace(model, CELL).flows
    assert [n.function.name for n in flow.field.nodes if isinstance(n, Elementwise)] == ["clamp"]


@pytest.mark.parametrize("name", ["root", "pole", "quotient"])
def test_the_side_that_is_not_chosen_may_be_undefined(name):
    box = nv.Interval(tensor([-2, -1.5]), tensor([0.25 if name == "quotient" else -1, -0.5]))
    found, real = nv.reach(CHOICES[name], box), CHOICES[name](box.centre)
    assert ((found.lower <= real) & (real <= found.upper)).all() and found.mean_width() < 2.5


def test_the_side_that_is_chosen_may_not():
    box = nv.Interval(tensor([-0.5]), tensor([1.0]))
    for model in (lambda x: where(x > -1, x.sqrt(), 0), lambda x: (x > 0) * x.sqrt()):
        assert nv.reach(model, box).upper.isinf().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tie_is_no_false_counterexample(dtype):
    def model(x):
        x = x.to(dtype)
        return torch.stack([where(x > 0.1, 1.0, 0.0), where(x.relu() > 0, 1.0, 0.0)]).to(dtype)

    box = nv.Interval(torch.tensor([-1.0], dtype=dtype), torch.tensor([0.1], dtype=dtype))
    never_half = nv.Avoid([0.2, -9], [9, 9]) & nv.Avoid([-9, 0.2], [9, 0.8])
    assert nv.verify(model, box, never_half, max_iterations=4).verdict != "FALSIFIED"


def test_no_value_passes_an_infinite_limit_among_finite_ones():
    box = nv.Interval(tensor([695, 0]), tensor([700, 1]))
    found = nv.reach(lambda x: (x.exp() > tensor([inf, 0.5])) * 1.0, box, check=False)
    assert [*found.lower, *found.upper] == pytest.approx([0, 1, 0, 1])


def test_a_constant_nan_is_not_taken_to_be_below_infinity():
    with pytest.raises(nv.UnsupportedModelError, match="compares with NaN"):
        trace(lambda x: (torch.cat([x.exp(), tensor([nan])]) < inf) * 1.0, CELL)


def test_a_tie_may_be_the_only_counterexample():
    box = nv.Interval(tensor([0.0]), tensor([1.0]))
    assert nv.verify(lambda x: where(x >= 0, 1.0, 0 * x), box, nv.Inside(0.5, 2)).verdict == "SAFE"
    result = nv.verify(lambda x: where(x > 0, 1.0, 0 * x), box, nv.Inside(0.5, 2))
    assert result.verdict == "FALSIFIED" and result.witness.item() == 0


@pytest.mark.parametrize("name", ["jump", "band", "other value", "two values", "heaviside"])
def test_a_field_has_torchs_values_at_ties(name):
    def model(x):
        return odeint(lambda t, y: CHOICES[name](y), x, tensor([0, 0.01]))[-1]

    (flow,) = trace(model, CELL).flows
    torch.testing.assert_close(output_value(flow.field, GRID), real_outputs(CHOICES[name], GRID))


def test_a_solution_that_slides_along_a_jump_is_enclosed():
    def model(x):
        return odeint(lambda t, y: where(y > 0.5, -1.0, 2 + 0 * y), x, tensor([0, 1]))[-1]

    found = nv.reach(model, nv.Interval(tensor([0.0]), tensor([0.2])), check=False)
    assert 0.4 < found.lower <= 0.5 <= found.upper < 0.6
