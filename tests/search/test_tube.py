import math

import pytest
import torch

import torchnodev as nv


def test_a_tube_backwards_in_time():
    tube = nv.tube(nv.ODEBlock(lambda t, x: -2 * x, t=(1.0, 0.0)), nv.Interval([1], [2]))
    assert tube.times[[0, -1]].tolist() == pytest.approx([1, 0])
    assert tube.states.upper[-1].item() == pytest.approx(2 * math.exp(2), 1e-3)
    assert tube.jacobian.upper.max().item() == pytest.approx(-2)


@pytest.mark.parametrize("model", [torch.tanh, nv.ODEBlock(lambda t, x: -x, method="rk4")])
def test_a_tube_needs_a_flow(model):
    with pytest.raises(nv.SpecificationError, match="adaptive"):
        nv.tube(model, nv.Interval([1], [2]))


@pytest.mark.parametrize("rate", [1, 1e-14])
def test_the_tube_holds_in_any_unit_of_time(rate):
    # x₀ = cos x₁(0) − cos x₁(t) reaches 2.
    def field(x):
        return rate * torch.stack([x[..., 1].sin(), torch.ones_like(x[..., 1])], -1)

    tube = nv.tube(nv.ODEBlock(field, 16 * math.pi / rate), nv.Interval([0, -1], [0, 1]))
    assert tube.states.upper[:, 0].max() >= 2
