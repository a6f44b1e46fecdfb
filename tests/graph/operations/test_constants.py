"""A constant that tracing computes is exact, or carries a bound on its error."""

from fractions import Fraction

import mpmath
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.graph.operations.operands import batch_norm, box
from torchnodev.graph.tracer import trace


@pytest.mark.parametrize(
    ("model", "weight"),
    [
        (lambda x: x / 3, Fraction(1, 3)),
        (lambda x: x / 0.1, 1 / Fraction(0.1)),
        (lambda x: x.mean(), Fraction(1, 3)),
        (lambda x: F.avg_pool1d(x[None], 3), Fraction(1, 3)),
        (F.hardsigmoid, Fraction(1, 6)),
    ],
)
def test_a_weight_that_is_no_float_is_enclosed(model, weight):
    linear = trace(model, box(3)).nodes[-1].terms[0].map
    assert 0 < abs(Fraction(linear.weight[0].item()) - weight) <= linear.error[0].item() < 1e-14


def test_a_scaled_bias_is_enclosed():
    node = trace(lambda x: torch.add(x, 0.1, alpha=0.3), box(1)).nodes[-1]
    assert (
        0
        < abs(Fraction(node.bias.item()) - Fraction(0.1) * Fraction(0.3))
        <= node.bias_error.item()
    )


def test_exact_constants_carry_no_error():
    for node in trace(lambda x: (x / 4 - 0.1).mean() * 0.3, box(4)).nodes[1:]:
        assert node.bias_error is None
        assert all(term.map.error is None for term in node.terms)


def test_batch_norm_is_enclosed():
    layer = batch_norm(nn.BatchNorm1d(20))
    nn.init.normal_(layer.weight), nn.init.normal_(layer.bias)
    node = trace(layer, box(1, 20)).nodes[-1]
    linear = node.terms[0].map
    columns = layer.weight, layer.bias, layer.running_mean, layer.running_var
    with mpmath.workdps(50):
        for i, (gain, bias, mean, variance) in enumerate(torch.stack(columns, 1).tolist()):
            scale = gain / mpmath.sqrt(mpmath.mpf(variance) + layer.eps)
            assert abs(scale - linear.weight[i].item()) <= linear.error[i].item() < 1e-13
            assert abs(bias - mean * scale - node.bias[i].item()) <= node.bias_error[i].item()


def test_a_python_number_is_the_float64_that_it_is():
    layer = nn.Linear(1, 1)
    graph = trace(lambda x: layer(x) * 0.1, box(1))
    assert graph.dtype == torch.float32
    assert graph.nodes[-1].terms[0].map.weight.item() == 0.1
