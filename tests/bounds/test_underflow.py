"""A coefficient may underflow to 0, though its product with a huge value is far from that."""

import pytest
import torch

from tests.hand_graphs import chain, tensor
from torchnodev.arithmetic.cut_boxes import CutBox, NormBalls
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER

PROVED = ["interval", "zonotope", "crown", "box-lp"]


def holds(method, graph, cells, *values):
    lower, upper = METHODS[method](graph, cells.lower).bound(cells, NEVER).box
    return all(lower <= value <= upper for value in values)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("method", PROVED)
def test_a_huge_ball_through_tiny_weights(method, order):
    graph = chain(2, ([[1e-200, 0], [0, 1e-200]], 0.0), ([[1e-130, 1e-130]], 0.0))
    ends, zeros = tensor([[1e300, 1e300]]), tensor([[0, 0]])
    cells = CutBox.of(Box(-ends, ends), NormBalls(zeros, zeros.long(), ends[:, :1], (order,)))
    assert holds(method, graph, cells, -0.99e-30, 0.99e-30)


@pytest.mark.parametrize("method", PROVED)
def test_a_huge_argument_on_a_tiny_slope(method):
    graph = chain(1, ([[1e200]], 0.0), ("leaky_relu", 1e-200), ([[1e-130]], 0.0))
    assert holds(method, graph, Box(tensor([[-1e99]]), tensor([[-1e98]])), -0.99e-31, -1.01e-32)


def test_a_curvature_that_underflows():
    """The flow, which stands still, is there because only graphs with one keep monomials."""
    still = chain(1, "tanh", ([[0.0]], 0.0))
    graph = chain(1, (still, 1.0), ([[1e110]], 0.0), ("power", -1.0), ([[1e110]], 0.0))
    cells = Box(tensor([[1.0]]), tensor([[1.2]]))
    assert holds("zonotope", graph, cells, *(1 / torch.linspace(1.000001, 1.199999, 5).double()))
