"""The scalar functions' bounds are as narrow as they can be, or nearly."""

import pytest
import torch

from tests.arithmetic.functions.exact import (
    INF,
    every_function,
)
from tests.arithmetic.functions.probes import (
    boxes,
    extremes,
    moderate_boxes,
    slope_at,
)
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.rounding import Box


def best_radius(f, box):
    """The minimax line's radius on a grid, by ternary search: it is convex in the slope."""
    x = torch.lerp(*box, torch.linspace(0, 1, 401, dtype=torch.float64)[:, None])
    y = f(x)
    low, high = (y.diff(dim=0) / x.diff(dim=0)).aminmax(dim=0)

    def radius(slope):
        return ((y - slope * x).amax(0) - (y - slope * x).amin(0)) / 2

    for _ in range(45):
        left, right = torch.lerp(low, high, 0.45), torch.lerp(low, high, 0.55)
        rising = radius(left) < radius(right)
        low, high = low.where(rising, left), right.where(rising, high)
    return radius(low), y.abs().amax(0) + 1


@every_function
def test_relaxation_is_near_the_minimax_line(f):
    wide = {"silu": 1.25, "gelu": 1.25, "gelu_tanh": 1.25, "elu": 1.35, "thresholded_softplus": 2.1}
    wide["thresholded_sigmoid"] = 2.1
    for widths, excess in ((1e-4, 0.1), 1.02), ((0.1, 30), wide.get(f.name, 1.02)):
        box = moderate_boxes(f, widths)
        best, size = best_radius(f, box)
        # The grid can miss a kink by half its spacing.
        kink = f.name in ("relu", "leaky_relu", "abs", "clamp", "elu")
        slack = 3e-9 if f.name == "thresholded_softplus" else 1e-10
        slack = slack * size + kink * (best > 1e-9) * (box.upper - box.lower) / 400
        assert ((f.relax(box).radius - slack) / best.clamp_min(1e-20)).max() <= excess


@every_function
def test_ranges_are_exact_up_to_rounding(f):
    box = moderate_boxes(f, (1e-3, 10), count=40)
    for bound, curve in (f.range, f), (f.derivative_range, lambda x: slope_at(f, x)):
        greatest, least = map(curve, extremes(curve, box))
        lower, upper = bound(box)
        lower = lower.where((lower > -INF) | (f.name != "thresholded_softplus"), least)
        upper = upper.where((upper < INF) | (f.name != "thresholded_sigmoid"), greatest)
        if f.name == "signed_root" and curve is not f:  # Autograd gives 0 for its infinite slope.
            lower, upper = lower.where(upper < INF, least), upper.where(upper < INF, greatest)
        torch.testing.assert_close((lower, upper), (least, greatest), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["tanh", "sigmoid", "atan", "erf", "sin", "cos"])
def test_bounded_functions_keep_a_small_radius_on_any_box(name):
    box = boxes((-1e300, 1e300), (-3, 1e300), (1e200, 1e300), (-1e5, 1e4))
    assert ScalarFunction(name).relax(box).radius.max() < 3.001


@pytest.mark.parametrize(
    ("f", "ends", "expected"),
    [
        (ScalarFunction("relu"), (-1, 2), (0, 2)),
        (ScalarFunction("abs"), (-3, 2), (0, 3)),
        (ScalarFunction("clamp", (0.1, INF)), (-3, 2), (0.1, 2)),
        (ScalarFunction("tanh"), (-INF, INF), (-1, 1)),
        (ScalarFunction("sin"), (-INF, 0), (-1, 1)),
        (ScalarFunction("sigmoid"), (-800, 800), (0, 1)),
        (ScalarFunction("power", (2,)), (-1, INF), (0, INF)),
        (ScalarFunction("sqrt"), (0, INF), (0, INF)),
        (ScalarFunction("elu", (1, 1, 1)), (-INF, INF), (-1, INF)),
    ],
)
def test_range_is_cut_to_the_image(f, ends, expected):
    assert tuple(end.item() for end in f.range(boxes(ends))) == expected


@pytest.mark.parametrize(
    ("f", "ends", "expected"),
    [
        (ScalarFunction("relu"), (0, 1e-300), (1, 0, 0)),
        (ScalarFunction("relu"), (0.1, 0.1), (1, 0, 0)),
        (ScalarFunction("relu"), (-1e300, 0), (0, 0, 0)),
        (ScalarFunction("abs"), (-0.7, -0.1), (-1, 0, 0)),
        (ScalarFunction("leaky_relu", (0.1,)), (-0.7, 0), (0.1, 0, 0)),
        (ScalarFunction("clamp", (0.1, 0.7)), (0.7, 9), (0, 0.7, 0)),
        (ScalarFunction("clamp", (0.1, 0.7)), (0.1, 0.3), (1, 0, 0)),
    ],
)
def test_a_linear_piece_is_exact(f, ends, expected):
    assert tuple(part.item() for part in f.relax(boxes(ends))) == expected


@pytest.mark.parametrize("name", ["tanh", "sin", "exp", "reciprocal", "gelu", "softplus"])
def test_at_zero_width_the_line_is_the_tangent(name):
    f, x = ScalarFunction(name), torch.randn(20).double().requires_grad_()
    slope, offset, _ = f.relax(Box(x, x))
    torch.testing.assert_close(slope, slope_at(f, x), rtol=1e-6, atol=1e-6)
    (gradient,) = torch.autograd.grad((slope * x + offset).sum(), x)
    torch.testing.assert_close(gradient, slope_at(f, x))
