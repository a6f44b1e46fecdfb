import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.tracer import trace
from torchnodev.training.worst_case import WORST_CASES

BLOCKS = {
    "affine": lambda: nv.LinearODEBlock(8, 2),
    "nonlinear": lambda: nv.ODEBlock(nn.Sequential(nn.Linear(8, 8), nn.Tanh()), 0.5, rtol=1e-4),
}


def network(block="affine", *last):
    return nn.Sequential(nn.Linear(2, 8), nn.ReLU(), BLOCKS[block](), nn.Linear(8, 3), *last)


def blobs(count=60):
    labels = torch.arange(count) % 3
    centres = torch.tensor([[0.2, 0.2], [0.8, 0.3], [0.5, 0.8]])
    return centres[labels] + 0.1 * (torch.rand(count, 2) - 0.5), labels


@pytest.mark.parametrize("method", WORST_CASES)
@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("last", [(), (nn.Tanh(),)], ids=["linear", "tanh"])
def test_worst_logits_are_above_those_of_sampled_points(block, method, last):
    model, (x, y) = network(block, *last), blobs(6)
    graph = trace(model, Box(x[:1].double(), x[:1].double()))
    worst = WORST_CASES[method](graph, Box(x - 0.1, x + 0.1), y)
    logits = model(x + 0.1 * torch.randn(50, 6, 2).sign())
    seen = (logits - logits.gather(2, y.expand(50, -1)[..., None])).amax(0)
    assert (seen <= worst + 1e-3).all() and (worst <= seen + 0.6).all()


@pytest.mark.parametrize("block", BLOCKS)
def test_training_ends_in_a_proof(block):
    model, (x, y) = network(block), blobs()
    loss, optimiser = nv.CertifiedLoss(model, 0.1, 30), torch.optim.Adam(model.parameters(), 0.05)
    assert nv.evaluate(model, (x, y), 0.1, method="interval", refine=False).certified < 30
    for _ in range(80):
        optimiser.zero_grad()
        loss(x, y).backward()
        optimiser.step()
    assert all(parameter.grad.abs().sum() > 0 for parameter in model.parameters())
    assert nv.evaluate(model, (x, y), 0.1, method="interval", refine=False).certified == 60


def test_the_schedule_counts_training_calls_and_survives_a_checkpoint():
    model, (x, y) = network(), blobs(6)
    loss = nv.CertifiedLoss(model, 0.1, 4, warmup_steps=1)
    assert loss(x, y) == cross_entropy(model(x), y)
    loss(x, y), loss(x, y)
    assert loss.current_eps == pytest.approx(0.05)
    assert loss.eval()(x, y) > cross_entropy(model(x), y) and loss.current_eps == 0.1
    resumed = nv.CertifiedLoss(model, 0.1, 4, warmup_steps=1)
    resumed.load_state_dict(loss.state_dict())
    assert resumed.current_eps == pytest.approx(0.05) and list(loss.state_dict()) == ["steps"]


@pytest.mark.parametrize("last", [nn.Softmax(1), nn.LogSoftmax(1)])
def test_a_final_softmax_changes_nothing(last):
    model, (x, y) = network(), blobs(6)
    expected = nv.CertifiedLoss(model, 0.1, 0)(x, y)
    assert torch.allclose(nv.CertifiedLoss(nn.Sequential(model, last), 0.1, 0)(x, y), expected)


def test_it_works_under_autocast_and_inference_mode():
    model, (x, y) = network(), blobs(6)
    loss = nv.CertifiedLoss(model, 0.1, 0, weight=1)
    expected = loss(x, y)
    with torch.autocast("cpu", torch.bfloat16):
        assert loss(x, y) == expected
    with torch.inference_mode():
        assert loss(x.clone(), y.clone()) == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x, y: nv.CertifiedLoss(m, -1), "eps"),
        (lambda m, x, y: nv.CertifiedLoss(m, 0.1, weight=2), "weight"),
        (lambda m, x, y: nv.CertifiedLoss(m, 0.1, method="ctmm"), "interval, zonotope"),
        (lambda m, x, y: nv.CertifiedLoss(m, 0.1)(x - 1, y), "normalised"),
        (lambda m, x, y: nv.CertifiedLoss(m, 0.1)(x, y.float()), "class index"),
        (lambda m, x, y: nv.CertifiedLoss(m, 0.1)(x, y + 1), "3 outputs"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(nv.SpecificationError, match=message):
        call(network(), *blobs(6))


def test_a_later_sample_beyond_the_limits_costs_no_less_than_its_plain_loss():
    torch.manual_seed(0)
    model, x, y = torch.nn.Linear(2, 2), torch.rand(8, 2), torch.arange(8) % 2
    loss = nv.CertifiedLoss(model, 0.1, ramp_steps=0)
    loss(x, y)
    for beyond in (x + 3, x - 3):
        assert loss(beyond, y) > torch.nn.functional.cross_entropy(model(beyond), y)
