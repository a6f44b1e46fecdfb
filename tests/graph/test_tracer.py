import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchdiffeq import odeint

from tests.graph.inputs import BOX, POINT, SPAN
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.tracer import trace


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x @ torch.ones(3, 3), r"(?s)shape \(2,\).*x @ torch.ones"),
        (lambda x: x + torch.ones(3), "must match"),
        (lambda x: odeint(lambda t, y: y.repeat(2), x, SPAN), r"returns the shape \(4,\)"),
        (lambda x: {"y": x}, "returns a dict"),
        (lambda x: x[:0], "empty"),
        (nn.LazyLinear(2), "no weights yet"),
        ("model.pt", "is a str"),
    ],
)
def test_the_models_own_failures(model, message):
    with pytest.raises(SpecificationError, match=message):
        trace(model, BOX)


def test_dtypes():
    single, double = nn.Linear(2, 2), nn.Linear(2, 2).double()
    assert trace(single, BOX).dtype == trace(lambda x: single(x), BOX).dtype == torch.float32
    assert trace(double, BOX).dtype == trace(torch.sin, BOX).dtype == torch.float64
    with pytest.raises(UnsupportedModelError, match="bfloat16"):
        trace(single.bfloat16(), BOX)


def test_outputs_are_joined():
    graph = trace(lambda x: (x[1], [x.view(2, 1), torch.ones(1)]), BOX)
    assert graph.output_shape == (4,)
    assert output_value(graph, POINT).tolist() == [[-3, 0.25, -3, 1]]


def test_a_model_that_turns_on_inference_mode():
    layer = nn.Linear(2, 4)

    def model(x):
        y = layer(x).view(2, 2).T.reshape(-1)
        y[1:].relu_()
        return y

    expected = fingerprint(trace(model, BOX))
    assert fingerprint(trace(torch.inference_mode()(model), BOX)) == expected


def test_compiled_modules_and_no_import_of_the_compiler():
    script = """
import sys, torch
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.tracer import trace
model, box = torch.nn.Linear(2, 2), Box(torch.zeros(2).double(), torch.ones(2).double())
plain = fingerprint(trace(model, box))
assert "torch._dynamo" not in sys.modules
assert fingerprint(trace(torch.compile(model, backend="eager", fullgraph=True), box)) == plain
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_constants_are_copies_and_the_fingerprint_sees_them():
    layer = nn.Linear(2, 2).double()
    graph = trace(layer, BOX)
    before = fingerprint(graph)
    layer.weight.data[0, 0] += 1e-15
    assert fingerprint(graph) == before != fingerprint(trace(layer, BOX))
    assert fingerprint(trace(torch.sin, BOX)) != fingerprint(trace(torch.cos, BOX))


def test_gradients_reach_computed_constants():
    weight = nn.Parameter(torch.tensor([0.5, 1.5]).double())

    def model(x):
        out = weight.exp().repeat(2)
        out[1:3] = F.prelu(x, weight[:1]) / weight[1]
        y = torch.cat([out, weight]) * weight[0]
        return y.abs() ** weight[1] + x.clamp(min=weight[0]).sum()

    graph = trace(model, BOX, differentiable=True)
    actual = torch.autograd.grad(output_value(graph, POINT).sum(), weight)
    torch.testing.assert_close(actual, torch.autograd.grad(model(POINT[0]).sum(), weight))
