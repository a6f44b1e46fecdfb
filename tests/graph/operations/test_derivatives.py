"""Gradients and Hessians inside a model, against autograd itself."""

import pytest
import torch
from torch import func, nn
from torch.nn import functional as F
from torchdiffeq import odeint

import torchnodev as nv
from tests.graph.operations.operands import batch_norm, fixed
from tests.graph.operations.test_rules import assert_same_function

ACTIVATIONS = [
    *(nn.Tanh(), nn.Sigmoid(), nn.SiLU(), nn.GELU(), nn.GELU("tanh"), nn.Mish(), nn.LogSigmoid()),
    *(nn.Softplus(), nn.Softplus(3, 1), nn.Softplus(-2, 2), nn.Softsign(), nn.GLU()),
    *(nn.ELU(), nn.ELU(0.3), nn.ELU(0.3, inplace=True), nn.SELU(), nn.CELU(0.3), nn.CELU(2, True)),
    *(nn.ReLU(), nn.ReLU(inplace=True), nn.LeakyReLU(-0.2), nn.LeakyReLU(0.2, inplace=True)),
    *(nn.PReLU(dtype=torch.float64), nn.RReLU().eval(), nn.Threshold(0.2, 0.2), nn.Softshrink()),
    *(nn.Hardtanh(), nn.ReLU6(inplace=True), nn.Hardswish(), nn.Hardsigmoid()),
    *(nn.Softmax(-1), nn.LogSoftmax(-1)),
]


def gradient(function, create_graph=True):
    @torch.enable_grad()
    def slopes(x):
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x, create_graph=create_graph)[0]

    return slopes


def energy_with(activation):
    return lambda x: activation(x @ fixed(x.shape[-1], 4)).sin().sum()


@pytest.mark.parametrize("activation", ACTIVATIONS, ids=str)
def test_first_derivatives(activation):
    # Torch has other formulas for when it need not differentiate again.
    for create_graph in False, True:
        assert_same_function(gradient(energy_with(activation), create_graph), (2, 3))


# Torch itself has no second derivative of the hard sigmoid.
@pytest.mark.parametrize(
    "activation", [a for a in ACTIVATIONS if not isinstance(a, nn.Hardsigmoid)], ids=str
)
def test_second_derivatives(activation):
    first = gradient(energy_with(activation))
    assert_same_function(gradient(lambda x: first(x).square()), (3,))


@pytest.mark.parametrize("activation", [F.softplus, F.glu, torch.abs, lambda x: x.clamp(-1, 0.5)])
def test_hessians_by_transforms(activation):
    energy = energy_with(activation)
    assert_same_function(func.jacrev(func.grad(energy)), (3,))
    assert_same_function((func.jacfwd if activation is F.glu else func.hessian)(energy), (3,))


def test_the_slope_at_a_kink_is_torchs_own():
    assert_same_function(gradient(lambda x: F.hardtanh(x.relu() + 0, -1, 0) + F.relu(x * 0)), (5,))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.LayerNorm((3, 2)),
        lambda: nn.LayerNorm(2, elementwise_affine=False),
        lambda: nn.GroupNorm(2, 4),
        lambda: batch_norm(nn.BatchNorm2d(4)).eval(),
        lambda: nn.Conv2d(4, 2, 2, stride=2, padding=1, groups=2),
        lambda: nn.ConvTranspose2d(4, 2, 2, stride=2, output_padding=1),
    ],
)
def test_derivatives_of_layers(make):
    layer = make().double()
    for parameter in layer.parameters():
        parameter.data.normal_()
    first = gradient(lambda x: layer(x).sin(), create_graph=False)
    assert_same_function(first, (2, 4, 3, 2))
    if not isinstance(layer, nn.Conv2d):
        assert_same_function(gradient(gradient(lambda x: layer(x).sin())), (2, 4, 3, 2))


def test_a_relu_that_is_off_has_the_slope_zero():
    bounds = nv.reach(gradient(F.relu), nv.Interval([[-2.0, -1.0, 1.0]], [[-1.0, 1.0, 2.0]]))
    assert bounds.lower[0].tolist() == pytest.approx([0, 0, 1], abs=1e-12)
    assert bounds.upper[0].tolist() == pytest.approx([0, 1, 1], abs=1e-12)


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown"])
@pytest.mark.parametrize(
    ("activation", "place", "sides"),
    [(nn.ELU(0.25), 0, (0.25, 1)), (nn.Softplus(2, 0), 0, (0.5, 1)), (nn.ReLU6(), 6, (0, 1))],
    ids=str,
)
def test_both_sides_of_a_jump_are_enclosed(activation, place, sides, method):
    bounds = nv.reach(gradient(activation), nv.Interval.around([[place]], 1e-9), method=method)
    assert sides[0] - 1e-6 < bounds.lower <= sides[0] and sides[1] <= bounds.upper < sides[1] + 1e-6


def assert_flow_enclosed(field, centre, excess):
    def model(x):
        return odeint(field, x, torch.tensor([0.0, 1.0]).double(), rtol=1e-6, atol=1e-8)[-1]

    box = nv.Interval.around([centre], 0.02)
    bounds = nv.reach(model, box)
    corners = torch.cartesian_prod(*torch.cat([box.lower, box.upper]).T)
    values = torch.cat([model(corner[None]).detach() for corner in corners])
    assert (bounds.lower <= values + 1e-5).all() and (values - 1e-5 <= bounds.upper).all()
    assert 2 * bounds.radius.sum() < excess * (values.amax(0) - values.amin(0)).sum()


@pytest.mark.parametrize("activation", [nn.GELU(), nn.CELU()], ids=str)
def test_a_hamiltonian_network_is_enclosed(activation):
    slopes, turn = func.grad(energy_with(activation)), torch.tensor([[0, -1], [1, 0]]).double()
    assert_flow_enclosed(lambda t, y: slopes(y) @ turn, [0.9, 0.1], excess=1.3)


def test_a_lagrangian_network_is_enclosed():
    def lagrangian(y):
        return y[1] ** 2 + y[0].cos() + F.softplus(y @ fixed(2, 4)).sum() / 4

    def field(t, y):
        slopes, curvature = func.grad(lagrangian)(y[0]), func.hessian(lagrangian)(y[0])
        force = slopes[:1] - curvature[1:, :1] @ y[0, 1:]
        return torch.cat([y[0, 1:], torch.linalg.solve(curvature[1:, 1:], force)])[None]

    assert_flow_enclosed(field, [0.9, 0.1], excess=1.3)
