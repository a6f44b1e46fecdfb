"""With one defence of the tracer switched off, the guard still refuses what it would let by."""

import pytest
import torch
from torch import nn
from torch.nn.utils import prune, spectral_norm
from torchdiffeq import odeint

import torchnodev as nv
from torchnodev.graph.checks import repetition
from torchnodev.graph.recording import gradients
from torchnodev.nn import linear_ode_block

BOX = nv.Interval([[0.45, 1.0, -0.7]], [[0.5, 1.05, -0.65]])


def assert_refused_by_the_guard_alone(model):
    """The bounds are wrong without it: the model's own output lies outside them."""
    found = nv.reach(model, BOX, check=False)
    with torch.no_grad():
        output = model(BOX.centre.float())
    assert (output - output.clamp(found.lower, found.upper)).abs().max() > 0.01
    for call in (lambda: nv.reach(model, BOX), lambda: nv.verify(model, BOX, nv.Inside(-99, 99))):
        with pytest.raises(nv.UnsupportedModelError, match=r"in the model and .* in its graph"):
            call()


def flow(field, start, tolerance):
    return odeint(field, start.float(), torch.tensor([0, 0.8]), rtol=tolerance, atol=tolerance)[-1]


@pytest.mark.parametrize("tolerance", [1e-6, 1e-2])
def test_a_gradient_through_a_solve(monkeypatch, tolerance):
    def sensitivity(x):
        with torch.enable_grad():
            push = x.float().detach().requires_grad_()
            end = flow(lambda t, y: push - 2 * y, x, tolerance)
            return torch.autograd.grad(end.sum() + push.square().sum(), push)[0]

    monkeypatch.setattr(gradients, "refusing_derivatives", lambda handler, states, sources: states)
    assert_refused_by_the_guard_alone(sensitivity)


@pytest.mark.parametrize("tolerance", [1e-6, 1e-2])
def test_a_field_that_remembers_its_start(monkeypatch, tolerance):
    def tethered(x):
        memory = {}
        return flow(lambda t, y: memory.setdefault("home", y) / 2 - 3 * y, x, tolerance)

    monkeypatch.setattr(repetition, "require_same_graph_at_every_call", lambda *arguments: None)
    assert_refused_by_the_guard_alone(tethered)


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize(
    "change",
    [
        lambda layer: layer.register_forward_hook(lambda module, inputs, output: 0.5 - output),
        spectral_norm,
        lambda layer: prune.random_unstructured(layer, "weight", 2),
    ],
    ids=["hook", "spectral norm", "pruning"],
)
def test_a_closed_form_that_misses_a_change_to_its_layer(monkeypatch, change, rank):
    block = nv.LinearODEBlock(3, rank, t=2.0)
    layer = block.field if rank is None else block.field[1]
    change(layer)
    for weight in layer.parameters():
        nn.init.uniform_(weight, 0.2, 0.4)
    monkeypatch.setattr(linear_ode_block, "is_plainly_affine", lambda field: True)
    assert_refused_by_the_guard_alone(block.eval())
