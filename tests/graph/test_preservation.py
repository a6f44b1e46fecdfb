"""A model is traced in eval mode whatever its caller's modes, and is left as it was found."""

import copy

import pytest
import torch
from torch import nn

from tests.graph.inputs import BOX, POINT
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.tracer import trace


class Restless(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout())
        self.layers[0].eval()
        self.register_buffer("calls", torch.zeros(()))
        self.count = 0

    def forward(self, x):
        self.calls += 1
        self.count += 1
        self.last = self.layers(x[None])
        return self.last


@pytest.mark.parametrize("differentiable", [False, True])
def test_the_model_is_left_as_found(differentiable):
    model = Restless()
    state, seed = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    modes = [module.training for module in model.modules()]
    graph = trace(model, BOX, differentiable=differentiable)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert [module.training for module in model.modules()] == modes
    assert model.count == 0 and not hasattr(model, "last")
    assert torch.equal(torch.get_rng_state(), seed)
    value = output_value(graph, POINT)
    assert value.requires_grad == differentiable
    torch.testing.assert_close(value.float(), model.eval()(POINT[0].float()))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_module_in_training_mode():
    model = nn.Sequential(nn.Linear(2, 2), nn.Dropout(), nn.Tanh())
    scripted = torch.jit.script(model)
    assert fingerprint(trace(scripted, BOX)) == fingerprint(trace(model, BOX))
    assert all(module.training for module in scripted.modules())


def test_modules_that_a_function_closes_over_are_in_eval_mode():
    model = Restless()
    assert fingerprint(trace(lambda x: model(x), BOX)) == fingerprint(trace(model, BOX))
    assert model.training and model.count == 0


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_context_does_not_matter(context):
    model = Restless()
    with context():
        graph = trace(model, Box(BOX.lower.clone(), BOX.upper.clone()))
    assert fingerprint(graph) == fingerprint(trace(model, BOX))
