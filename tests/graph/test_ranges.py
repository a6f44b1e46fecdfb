"""Roots, quotients and logarithms use what is known of their arguments."""

import math

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests.sampling import contains, points
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Elementwise
from torchnodev.graph.tracer import trace

WIDE = nv.Interval(*torch.tensor([[[-3.0, -2.0]], [[3.0, 2.5]]], dtype=torch.float64))
TIMES = torch.tensor([0.0, 0.25], dtype=torch.float64)

# Each function, and the exact range of its last argument that has a domain.
KNOWN = {
    "a mass matrix's determinant": (lambda x: 1 / (2 - x.cos() ** 2), 1, 2),
    "a negative divisor": (lambda x: x / (x.sin() * x.flip(1).cos() - 1.5), -2.5, -0.5),
    "a root of a relu": (lambda x: (2 * x.relu()).sqrt(), 0, None),
    "a norm": (lambda x: x.norm(dim=1, keepdim=True).expand(-1, 2), 0, None),
    "a product of sizes": (lambda x: (x.abs() * x.flip(1).relu()) ** 0.25, 0, None),
    "a soft sign": (lambda x: x / (1 + x * x).sqrt(), 1, None),
    "a logarithm": (lambda x: (0.1 + x**2).log(), 0.1, None),
}
UNKNOWN = {
    "a difference of squares": lambda x: (x**2 - x.flip(1) ** 2 + 1).sqrt(),
    "a cube": lambda x: (x**3).sqrt(),
    "a product with one size": lambda x: (x.abs() * x.flip(1)).sqrt(),
    "just below zero": lambda x: (x**2 - 1e-200).sqrt(),
    "a pole": lambda x: 1 / (1 - x.cos() ** 2),
}


def functions(model, box=WIDE):
    return [n for n in trace(model, box.box(), check=False).nodes if isinstance(n, Elementwise)]


@pytest.mark.parametrize("name", KNOWN)
def test_floors_and_ceilings_hold_and_are_exact_up_to_rounding(name):
    model, floor, ceiling = KNOWN[name]
    node = [node for node in functions(model) if node.function.has_domain][-1]
    assert floor - 1e-12 * abs(floor) <= node.floor <= floor
    assert node.ceiling is None if ceiling is None else ceiling <= node.ceiling < ceiling + 1e-12


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown", "box-fast"])
@pytest.mark.parametrize("name", KNOWN)
def test_layers_have_a_bound_over_a_wide_box(name, method):
    model = KNOWN[name][0]
    found = nv.reach(model, WIDE, method=method, check=False)
    assert (found.upper - found.lower).max() < 20
    assert contains(found, model(points(WIDE, 200).view(-1, 2)))


@pytest.mark.parametrize("name", KNOWN)
def test_flows_have_a_bound_over_a_wide_box(name):
    def model(x):
        return odeint(lambda t, y: KNOWN[name][0](y), x, TIMES, rtol=1e-6)[-1]

    found = nv.reach(model, WIDE, method="zonotope", check=False)
    assert (found.upper - found.lower).max() < 15
    assert contains(found, model(points(WIDE, 30).view(-1, 2)), 1e-5)


@pytest.mark.parametrize("name", UNKNOWN)
def test_a_value_that_may_not_exist_has_no_bound(name):
    assert (nv.reach(UNKNOWN[name], WIDE, check=False).upper == math.inf).all()


@pytest.mark.parametrize(
    ("model", "is_fused"),
    [
        (lambda x: x.sign() * x.abs().sqrt(), True),
        (lambda x: -2 * (x - 1).abs() ** 0.3 * (3 * (x - 1).sign()), True),
        (lambda x: x.sign() * (9.81 * x.abs()).sqrt(), True),
        (lambda x: (x - 1).sign() * (x - 2).abs().sqrt(), False),
        (lambda x: x.sign() * x.flip(1).abs().sqrt(), False),
        (lambda x: x.sign() * (x.abs() + 1).sqrt(), False),
        (lambda x: (x.sign() + 1) * x.abs().sqrt(), False),
        (lambda x: x.sign() * (-x.abs()).sqrt(), False),
    ],
)
def test_a_signed_root_is_one_function_with_the_same_values(model, is_fused):
    assert any(node.function.name == "signed_root" for node in functions(model)) == is_fused
    inputs = points(WIDE, 50).view(-1, 2)
    found = output_value(trace(model, WIDE.box(), check=False), inputs)
    torch.testing.assert_close(found, model(inputs), equal_nan=True)
