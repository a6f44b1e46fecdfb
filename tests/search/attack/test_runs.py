import math

import pytest
import torch

import torchnodev as nv
from tests.hand_graphs import tensor
from tests.problems import rotation
from tests.search.rotations import INF, below
from torchnodev import Always, Avoid, Inside, Interval
from torchnodev.graph.samples import trace_samples
from torchnodev.properties.specification import Specification
from torchnodev.search.attack.runs import row_values

SQUARE = Interval([0.9, -0.1], [1.1, 0.1])


@pytest.mark.parametrize(
    ("property", "closed_form"),
    [
        (Inside(upper=[-1, INF]), lambda x, w: -1 - x[0] * (3 * w).cos() + x[1] * (3 * w).sin()),
        (below(2, (0, 1)), lambda x, w: 2 - x[0] * w.sin() - x[1] * w.cos()),
        (below(2), lambda x, w: 2 - x.norm() + 0 * w),
        (Always(Avoid([1, 1], [2, 2])), lambda x, w: 1 - x.norm() / math.sqrt(2) + 0 * w),
    ],
)
def test_rows_at_points_pass_gradients_to_inputs_and_constants(property, closed_form):
    speed, point = tensor(0.9).requires_grad_(), tensor([1.0, 0.1]).requires_grad_()
    model = nv.ODEBlock(lambda t, x: speed * rotation(t, x), t=3.0)
    spec = Specification(
        trace_samples(model, SQUARE.box(), differentiable=True).graph, property, point
    )
    ours, truth = spec.combine(row_values(spec, point[None], 1e-9))[0], closed_form(point, speed)
    both = [(value, *torch.autograd.grad(value, (point, speed))) for value in (ours, truth)]
    torch.testing.assert_close(*both, atol=1e-4, rtol=0)
