"""The scalar functions' bounds, against mpmath and with no tolerance."""

import math

import pytest
import torch

from tests.arithmetic.functions.exact import (
    EXACT,
    INF,
    NAN,
    defined,
    every_function,
    exact,
    mp,
)
from tests.arithmetic.functions.probes import (
    boxes,
    extremes,
    hard_pairs,
    outputs,
    rows,
    slope_at,
)
from torchnodev.arithmetic.functions import (
    ScalarFunction,
    accuracy,
    chords,
    exponentials,
    gated,
    piecewise,
    saturating,
)
from torchnodev.arithmetic.rounding import TINY

COMPOSED = {"softplus", "thresholded_softplus", "elu", "silu", "gelu", "gelu_tanh"}


def violations(f):
    """The points at which a bound is wrong. NaN is no bound, and so never wrong."""
    box, wrong = boxes(*(pair for pair in hard_pairs() if defined(f, *pair))), []
    for order, bound, curve in (0, f.range, f), (1, f.derivative_range, lambda x: slope_at(f, x)):
        for low, high, *points in rows(*bound(box), *box, *extremes(curve, box)):
            values = [(x, exact(f, x, order)) for x in set(points)]
            wrong += [(order, points[:2], x) for x, y in values if y < low or y > high]
    line = f.relax(box)
    worst = extremes(lambda x: f(x) - line.slope * x, box)
    for slope, offset, radius, *points in rows(*line, *box, *worst):
        if math.isfinite(radius):
            assert math.isfinite(slope) and math.isfinite(offset)
            gaps = [(x, exact(f, x) - mp.mpf(slope) * x - offset) for x in set(points)]
            wrong += [("line", points[:2], x) for x, gap in gaps if abs(gap) > radius]
        assert radius != -INF
    return wrong


@every_function
def test_bounds_hold(f):
    assert violations(f) == []


@pytest.mark.parametrize("name", ["tanh", "sin", "reciprocal"])
def test_bounds_fail_without_the_allowance_for_rounding(name, monkeypatch):
    monkeypatch.setattr("torchnodev.arithmetic.functions.lines.allowance", lambda size, _: size * 0)
    assert violations(ScalarFunction(name))


@pytest.mark.parametrize(
    "f",
    [
        *map(ScalarFunction, ("tanh", "erf", "exp", "log", "softplus", "gelu", "abs", "sqrt")),
        ScalarFunction("elu", (1, 1, 1)),
        ScalarFunction("clamp", (-1, 1)),
        ScalarFunction("power", (3,)),
        ScalarFunction("signed_root", (0.5,)),
    ],
    ids=lambda f: f.name,
)
def test_bounds_hold_whatever_slope_is_proposed(f, monkeypatch):
    def wrong(function, box, scale=None):
        slopes = torch.randn_like(box.lower) * 10 ** (torch.rand_like(box.lower) * 4 - 3)
        slopes[::7], slopes[::11], slopes[::13] = 0, NAN, INF
        return slopes

    torch.manual_seed(0)
    for module in chords, exponentials, gated, piecewise, saturating:
        monkeypatch.setattr(module, "chord", wrong)
    assert violations(f) == []


@every_function
def test_torch_is_as_accurate_as_assumed(f):
    sizes = torch.logspace(-300, 300, 40, dtype=torch.float64)
    x = torch.cat([torch.randn(100).double() * 4, torch.rand(60).double() * 90 - 45, sizes, -sizes])
    x = x[[defined(f, point, point) for point in x.tolist()]]
    one_by_one = torch.stack([f(point) for point in x])
    strided = f(x.repeat_interleave(2)[::2])
    absolute = accuracy.ABSOLUTE_ERROR if f.name in COMPOSED else TINY
    for point, *computed in rows(x, f(x), one_by_one, strided):
        true = exact(f, point)
        for value in set(computed):
            if math.isinf(value):
                assert true * math.copysign(1, value) > 1e308
            else:
                assert abs(value - true) <= accuracy.RELATIVE_ERROR * abs(true) + absolute, point


def test_a_jump_leaves_the_slope_unbounded():
    f = ScalarFunction("thresholded_softplus", (1, 20))
    assert (f.derivative_range(boxes((19, 21), (18, 19))).lower == -INF).tolist() == [True, False]


@every_function
def test_nan_and_leaving_the_domain_give_nan(f):
    pairs = [(NAN, NAN), *((NAN, x) for x in (-50, 0, 50)), *((x, NAN) for x in (-50, 0, 50))]
    pairs += [pair for pair in [*hard_pairs(), (-INF, INF)] if not defined(f, *pair)]
    assert torch.stack(outputs(f, boxes(*pairs))).isnan().all()


@every_function
def test_an_infinite_end_gives_no_wrong_line(f):
    box = boxes((-INF, INF), (-INF, -3), (3, INF), (0, INF), (-INF, 0))
    for slope, offset, radius, lower, upper in rows(*f.relax(box), *box):
        assert radius != -INF
        if math.isfinite(radius):
            for x in max(lower, -1e300), min(upper, 1e300):
                assert abs(exact(f, x) - mp.mpf(slope) * x - offset) <= radius


@pytest.mark.parametrize("name", ["silu", "gelu", "gelu_tanh"])
def test_gated_functions_have_the_shape_that_their_table_assumes(name):
    f = ScalarFunction(name)

    def derivative(x, order):
        return mp.diff(EXACT[name][1], x, order - 1, h=mp.mpf(2) ** -30)

    whole = boxes((-gated._TAIL, gated._TAIL))
    trough = mp.findroot(EXACT[name][1], -1)
    inflection = mp.findroot(lambda x: derivative(x, 2), (1.4, 2.4), solver="anderson", tol=1e-25)
    assert 0 <= exact(f, trough) - f.range(whole).lower.item() < 1e-13
    assert 0 <= f.derivative_range(whole).upper.item() - exact(f, inflection, 1) < 1e-13
    for x in mp.linspace(-gated._TAIL, 0, 321):
        assert derivative(x, 2) * (x + inflection) >= 0
        assert abs(derivative(x, 3)) < 0.8 * gated._CURVATURE
    assert max(abs(exact(f, -gated._TAIL, order)) for order in (0, 1)) < 2e-16
