import pytest
import torch

from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.simulation.fused import field_function
from torchnodev.graph.tracer import trace


def mixed(x):
    a, b, c = x.unbind(-1)
    return torch.stack([a * b.sin() - c / (2 + a**2), (a * c).relu() + b.sin() * c.cos(), 3 - a])


@pytest.mark.parametrize("field", [mixed, lambda x: 1 / (1 + (1e4 * x).exp()) + x.sin()])
def test_a_fused_field_has_the_fields_values(field):
    points = torch.randn(20, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    graph = trace(field, Box(0 * points[0], 0 * points[0]))
    expected = torch.stack([field(point) for point in points])
    assert torch.allclose(field_function(graph, points.device)(points), expected, atol=1e-14)
