"""Which nodes an operation becomes."""

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.graph.operations.operands import box, fixed
from torchnodev.graph.evaluation import node_values
from torchnodev.graph.nodes import Affine, Elementwise, Product
from torchnodev.graph.tracer import trace


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        (lambda x: x.view(2, 2).T.T.clone().float(), []),
        (lambda x: x * x, [Elementwise]),
        (lambda x: x[:2] * x[:2], [Affine, Elementwise]),
        (lambda x: x / x.exp(), [Elementwise, Elementwise, Product]),
        (lambda x: x[[0, 2]].sum(), [Affine]),
        (lambda x: x[:2] - x[2:], [Affine]),
        (lambda x: (x.exp(), x * torch.ones_like(x).cos())[1], [Affine]),
        (lambda x: x * torch.cat([x, fixed(4)])[4:], [Affine]),
    ],
)
def test_few_nodes(model, kinds):
    assert [type(node) for node in trace(model, box(4)).nodes[1:]] == kinds


@pytest.mark.parametrize("last", [nn.Softmax(1), nn.LogSoftmax(1)])
@pytest.mark.parametrize("classes", [3, 200])
def test_logits(last, classes):
    model, point = nn.Sequential(nn.Linear(2, classes), last).double(), fixed(1, 2)
    graph = trace(model, box(1, 2))
    torch.testing.assert_close(node_values(graph, point)[graph.logits], model[0](point))
    assert trace(model, box(2, 2)).logits is None
    assert trace(lambda x: model(x).flip(1), box(1, 2)).logits is None


def test_a_softmax_of_one_entry_keeps_an_undefined_argument():
    assert nv.reach(lambda x: x.log().softmax(0), nv.Interval([-1e-4], [1])).upper.isinf().all()
