import math

import pytest
import torch
from torch import nn

import torchnodev as nv

BOX = nv.Interval([0.5], [1.0])


class Scaled(nn.Module):
    def __init__(self, function, scale):
        super().__init__()
        self.function, self.scale = function, nn.Parameter(torch.tensor(scale))

    def forward(self, x):
        return self.function(x, self.scale)


def train(model, property, box=BOX, steps=60):
    loss, optimiser = nv.SafetyLoss(model, box, property), torch.optim.Adam(model.parameters(), 0.1)
    values = []
    for _ in range(steps):
        optimiser.zero_grad()
        values.append(loss())
        if values[-1] == 0:
            break
        values[-1].backward()
        assert all(p.grad.isfinite().all() and p.grad.abs().sum() > 0 for p in model.parameters())
        optimiser.step()
    return values


@pytest.mark.parametrize(
    ("model", "property"),
    [
        (lambda: nv.ODEBlock(Scaled(lambda x, a: a * x, 1.0)), nv.Inside(-1, 0.9)),
        (lambda: nv.ODEBlock(Scaled(lambda x, a: a * x * x, 1.5)), nv.Inside(-1, 2)),
        (
            lambda: nv.ClosedLoop(lambda t, x, u: x + u, Scaled(lambda x, a: a * x, 0.0), 0.2, 3),
            nv.Always(nv.Inside(-1, 1.05)) & nv.Avoid(0.9, math.inf),
        ),
    ],
    ids=["affine", "blow-up", "loop"],
)
def test_it_trains_to_a_proof(model, property):
    model = model()
    assert not nv.verify(model, BOX, property, max_iterations=1)
    values = train(model, property)
    assert values[0] > 0 == values[-1]
    assert nv.verify(model, BOX, property, max_iterations=1).guarantee == "proved"


def test_it_has_a_gradient_where_runs_hold_but_no_enclosure_is_found():
    # The divisor is always 1, which a box that treats its two terms apart cannot see.
    model = Scaled(lambda x, a: a / ((a * x).sin() ** 2 + (a * x).cos() ** 2), 9.0)
    assert nv.Bounded(model, "zonotope")(BOX).upper == math.inf
    nv.SafetyLoss(model, BOX, nv.Inside(-100, 100))().backward()
    assert model.scale.grad > 0


def test_it_is_the_shortfall_of_the_proved_margin():
    model = Scaled(lambda x, a: a * x, 1.0)
    loss = nv.SafetyLoss(model, BOX, nv.Inside(-5, 1.25), margin=1.0)
    with torch.inference_mode():
        assert loss().item() == pytest.approx(math.log(1.75))
    assert not loss.state_dict()


def test_a_nan_weight_is_named():
    with pytest.raises(nv.UnsupportedModelError, match="NaN weight"):
        nv.SafetyLoss(Scaled(lambda x, a: a * x, math.nan), BOX, nv.Inside(0, 1))()
