"""Gradients of a flow's bounds, which certified training follows."""

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.bounds.flows.tampering import windows
from torchnodev.search.reach import enclose


class Square(nn.Module):
    def forward(self, x):
        return x * x


@pytest.mark.parametrize(("size", "times"), [(2, 2), (2, 9), (40, 2)])
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU, nn.ELU, Square])
def test_the_gradient_agrees_with_a_difference_quotient(activation, size, times, monkeypatch):
    windows(0.5)(monkeypatch)  # No gradient passes through the lengths of the steps.
    net = nn.Sequential(nn.Linear(size, 6), activation(), nn.Linear(6, size)).double()
    centre = torch.randn(size, dtype=torch.float64, requires_grad=True)
    radius = torch.full_like(centre, 0.02, requires_grad=True)
    leaves, span = [centre, radius, *net.parameters()], torch.linspace(0, 0.5, times).double()

    def ends():
        box = nv.Interval(centre - radius, centre + radius)
        lower, upper = enclose(lambda x: odeint(lambda t, y: net(y), x, span), box, "zonotope")
        return [upper.sum(), (upper - lower).sum()]

    directions = [torch.randn_like(leaf) for leaf in leaves]
    before, step = ends(), 1e-7
    gradients = [torch.autograd.grad(value, leaves, retain_graph=True) for value in before]
    with torch.no_grad():
        for leaf, direction in zip(leaves, directions, strict=True):
            leaf += step * direction
        for old, new, gradient in zip(before, ends(), gradients, strict=True):
            slope = sum((g * d).sum() for g, d in zip(gradient, directions, strict=True))
            assert slope.item() == pytest.approx((new - old).item() / step, rel=0.02)


@pytest.mark.parametrize("radius", [0, 1e-3, 1])
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU, nn.ELU, nn.GELU])
def test_gradients_are_finite_at_zero_and_for_any_width(activation, radius, monkeypatch):
    windows(0.5)(monkeypatch)
    net = nn.Sequential(nn.Linear(2, 6, bias=False), activation(), nn.Linear(6, 2, bias=False))
    box = nv.Interval.around(torch.tensor([[0.0, 0.0], [0.5, -1.0]]), radius)
    lower, upper = enclose(nv.ODEBlock(net), box, "zonotope")
    gradients = torch.autograd.grad(upper.sum() - 2 * lower.sum(), list(net.parameters()))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)
