import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.sampling import contains


def network():
    field = nn.Sequential(nn.Linear(4, 4), nn.Tanh())
    return nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nv.ODEBlock(field), nn.Linear(4, 2))


@pytest.mark.parametrize("method", ["interval", "zonotope"])
def test_it_bounds_a_batch_and_sees_updates(method):
    model, centres = network(), torch.randn(5, 3)
    bounded, box = nv.Bounded(model, method), nv.Interval.around(centres, 0.05)
    before = bounded(box)
    assert before.shape == (5, 2) and before.lower.dtype == torch.float32
    assert contains(before, model(centres + 0.05 * torch.randn(5, 3).sign()), 1e-5)
    model[3].bias.data += 1
    assert torch.allclose(bounded(box).lower, before.lower + 1, atol=1e-5)


def test_it_follows_to_and_leaves_the_state_dict():
    model = network()
    state = {name: value.clone() for name, value in model.state_dict().items()}
    bounded = nv.Bounded(model).to(torch.float64)
    with torch.inference_mode():
        enclosure = bounded(nv.Interval.around(torch.zeros(3, dtype=torch.float64), 0.1))
    assert enclosure.lower.dtype == model[0].weight.dtype == torch.float64
    assert list(model.state_dict()) == list(state) and model.training
    assert all(torch.equal(model.state_dict()[name].float(), state[name]) for name in state)
    assert [id(p) for p in bounded.parameters()] == [id(p) for p in model.parameters()]


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 3)

    def forward(self, t, x):
        return self.layer(x).sin() * x.flip(-1) * t - x


BLOCKS = {
    "dense": lambda: nv.ODEBlock(nn.Linear(3, 3)),
    "low rank": lambda: nv.LinearODEBlock(3, 1),
    "relu": lambda: nv.ODEBlock(nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 3))),
    "gated": lambda: nv.ODEBlock(Gated()),
}


@pytest.mark.parametrize("method", ["interval", "zonotope"])
@pytest.mark.parametrize("block", BLOCKS)
def test_gradcheck_for_inputs_and_parameters(block, method):
    model = nn.Sequential(nn.Linear(2, 3), nn.ReLU(), BLOCKS[block](), nn.Linear(3, 2)).double()
    bounded = nv.Bounded(model, method)

    def ends(centres, *parameters):
        enclosure = bounded(nv.Interval.around(centres, 0.1))
        return torch.cat([enclosure.lower, enclosure.upper])

    centres = torch.randn(2, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(ends, (centres, *model.parameters()), fast_mode=True)
