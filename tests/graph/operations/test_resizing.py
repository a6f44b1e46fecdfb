"""Linear and cubic resizing, against torch."""

import pytest
import torch
from torch.nn import functional as F

import torchnodev as nv
from tests.graph.operations.operands import fixed
from tests.graph.operations.test_rules import assert_same_function

MODES = [("linear", (5,)), ("bilinear", (5, 4)), ("bicubic", (5, 4)), ("trilinear", (3, 2, 4))]


@pytest.mark.parametrize(("mode", "shape"), MODES)
@pytest.mark.parametrize("align_corners", [False, True])
# With 1.1 the size stays, and with 1.22 that of one axis does.
@pytest.mark.parametrize("factor", [0.6, 1.1, 1.22, 2.3])
def test_resizing_is_followed(mode, shape, align_corners, factor):
    for antialias in {False, len(shape) == 2}:
        options = {"mode": mode, "align_corners": align_corners, "antialias": antialias}
        assert_same_function(
            lambda x, options=options: F.interpolate(x.double(), None, factor, **options),
            (1, 2, *shape),
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_weights_are_those_of_the_models_dtype(dtype):
    """Far along an axis, float32 has rounded the coordinates by about 1e-5."""

    def model(x):
        return F.interpolate(x, (2, 411), mode="bicubic")

    point = fixed(1, 1, 2, 300).to(dtype)
    bounds, slack = nv.reach(model, nv.Interval(point, point)), 4 * torch.finfo(dtype).eps
    assert (bounds.centre - model(point)).abs().max() <= slack
    assert bounds.radius.max() < 1e-6
