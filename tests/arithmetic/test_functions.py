"""The scalar functions' bounds, against mpmath and with no tolerance."""

import math
import pickle
import random
from functools import cache

import mpmath
import pytest
import torch

from torchnodev.arithmetic.functions import ScalarFunction, accuracy, gated
from torchnodev.arithmetic.functions.table import TABLE
from torchnodev.arithmetic.rounding import TINY, Box
from torchnodev.errors import UnsupportedModelError

mp = mpmath.mp.clone()
mp.prec = 200
INF, NAN = math.inf, math.nan


def sigmoid(x):
    return 1 / (1 + mp.exp(-x)) if abs(x) < 1e4 else mp.mpf(x > 0)


def softplus(x):
    return mp.log1p(mp.exp(x)) if abs(x) < 1e4 else max(x, 0)


def normal(x):
    return mp.ncdf(x) if abs(x) < 100 else mp.mpf(x > 0)


def bell(x):
    return mp.exp(-x * x) if abs(x) < 100 else 0


def gate(x):
    return sigmoid(mp.sqrt(8 / mp.pi) * (x + mp.mpf("0.044715") * x**3))


def gate_slope(x):
    return gate(x) * gate(-x) * mp.sqrt(8 / mp.pi) * (1 + mp.mpf("0.134145") * x**2)


# Each function and its derivative, in real arithmetic.
EXACT = {
    "relu": (lambda x: max(x, 0), lambda x: int(x > 0)),
    "leaky_relu": (lambda x, a: x if x > 0 else a * x, lambda x, a: 1 if x > 0 else a),
    "abs": (abs, mp.sign),
    "clamp": (lambda x, a, b: min(max(x, a), b), lambda x, a, b: int(a < x < b)),
    "tanh": (mp.tanh, lambda x: 1 - mp.tanh(x) ** 2),
    "sigmoid": (sigmoid, lambda x: (1 - mp.tanh(x / 2) ** 2) / 4),
    "atan": (mp.atan, lambda x: 1 / (1 + x * x)),
    "erf": (mp.erf, lambda x: 2 / mp.sqrt(mp.pi) * bell(x)),
    "sin": (mp.sin, mp.cos),
    "cos": (mp.cos, lambda x: -mp.sin(x)),
    "power": (lambda x, p: x**p, lambda x, p: p and (p * x ** (p - 1) if x or p >= 1 else INF)),
    "sqrt": (mp.sqrt, lambda x: 1 / (2 * mp.sqrt(x)) if x else INF),
    "reciprocal": (lambda x: 1 / x, lambda x: -1 / x**2),
    "exp": (mp.exp, mp.exp),
    "expm1": (mp.expm1, mp.exp),
    "log": (mp.log, lambda x: 1 / x),
    "log1p": (mp.log1p, lambda x: 1 / (1 + x)),
    "softplus": (softplus, sigmoid),
    "thresholded_softplus": (
        lambda x, b, t: x if b * x > t else softplus(b * x) / b,
        lambda x, b, t: 1 if b * x > t else sigmoid(b * x),
    ),
    "elu": (
        lambda x, a, s, i: s * x if x > 0 else a * s * mp.expm1(i * x),
        lambda x, a, s, i: s if x > 0 else a * s * i * mp.exp(i * x),
    ),
    "silu": (lambda x: x * sigmoid(x), lambda x: sigmoid(x) * (1 + x * sigmoid(-x))),
    "gelu": (
        lambda x: x * normal(x),
        lambda x: normal(x) + x * bell(x / mp.sqrt(2)) / mp.sqrt(2 * mp.pi),
    ),
    "gelu_tanh": (lambda x: x * gate(x), lambda x: gate(x) + x * gate_slope(x)),
}
PARAMETERS = {
    "leaky_relu": [(0.01,), (-0.3,), (2.5,)],
    "clamp": [(-1, 1), (0.1, INF), (-INF, 2), (2, 1)],
    "power": [(p,) for p in (0, 1, 2, 3, 4, 7, -2, -3, 0.1, 1.5, -0.5, -0.04, 1 + 1e-9)],
    "thresholded_softplus": [(1, 20), (3, 1), (-2, 2), (0.5, -1)],
    "elu": [(1, 1, 1), (1.6732632423543772, 1.0507009873554805, 1), (-0.3, -2, 3)],
}
FUNCTIONS = [ScalarFunction(name, p) for name in TABLE for p in PARAMETERS.get(name, [()])]
COMPOSED = {"softplus", "thresholded_softplus", "elu", "silu", "gelu", "gelu_tanh"}
LANDMARKS = [0, 1, -1, 1 / 3, 0.1, 2, -2, 20, -40, 40, -0.7518, -1.2785, 2**0.5, -2.3994, 709.7]
LANDMARKS += [math.pi / 2, -math.pi, 1e9 * math.pi]


def label(f):
    return "_".join([f.name, *(f"{p:.10g}" for p in f.parameters)])


every_function = pytest.mark.parametrize("f", FUNCTIONS, ids=label)


def exact(f, x, order=0):
    return EXACT[f.name][order](mp.mpf(x), *map(mp.mpf, f.parameters))


def boxes(*pairs, dtype=torch.float64):
    return Box(*torch.tensor(pairs, dtype=dtype).T.contiguous())


def defined(f, lower, upper):
    p = {"sqrt": 0.5, "reciprocal": -1.0, "log": -0.5}.get(f.name, 1.0)
    p = f.parameters[0] if f.name == "power" else p
    if f.name == "log1p":
        return lower > -1
    return (p.is_integer() or lower >= 0) and not (p < 0 and lower <= 0 <= upper)


@cache
def hard_pairs():
    draw, pairs = random.Random(0), []
    for x in LANDMARKS:
        pairs += [(x, x), (x - 10 ** draw.uniform(-15, 1), x + 10 ** draw.uniform(-15, 1))]
        pairs += [(x, x + 10 ** draw.uniform(-9, 1)), (x - 10 ** draw.uniform(-9, 1), x)]
    for w in 5e-324, 1e-300, 1e-150, 1e-20, 1e-3, 5, 1e3, 1e16, 1e150, 1e300, 1.7e308:
        pairs += [(0, w), (-w, w), (w / 3, w), (-w, -w / 2), (min(w, 5), max(w, 5)), (-w, 0.5)]
    for _ in range(30):
        x = draw.gauss(0, 3)
        pairs.append((x, x + 10 ** draw.uniform(-1, 1.3)))
    return [*pairs, (-1 + 2**-53, -1 + 2**-51), (-1 + 2**-53, 3), (-1e-20, 1), (-1, 1e-20)]


def extremes(function, box):
    """Where `function` is least and greatest on each box, found by zooming in on a grid."""
    share = torch.linspace(0, 1, 65, dtype=torch.float64)[:, None]
    decades = torch.logspace(-300, 300, 61, dtype=torch.float64)
    fixed = torch.cat([decades, -decades, torch.tensor(LANDMARKS), share[:, 0] * 16 - 8])
    found = []
    for sign in 1, -1:
        (lower, upper), extra = box, fixed[:, None].clamp(*box)
        for _ in range(6):
            grid = torch.cat([(lower * (1 - share) + upper * share).clamp(*box), extra])
            best = grid.gather(0, (sign * function(grid)).nan_to_num(-INF).argmax(0)[None])
            lower = grid.where(grid < best, box.lower).amax(0)
            upper, extra = grid.where(grid > best, box.upper).amin(0), best
        found.append(best[0])
    return found


def slope_at(f, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(f(x).sum(), x)[0]


def rows(*columns):
    return zip(*(column.tolist() for column in columns), strict=True)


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


def moderate_boxes(f, widths, count=150):
    lower = torch.randn(count).double() * 2.5
    upper = lower + torch.logspace(*map(math.log10, widths), count, dtype=torch.float64)
    return Box(lower, upper).take([defined(f, *pair) for pair in rows(lower, upper)])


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


def test_a_jump_leaves_the_slope_unbounded():
    f = ScalarFunction("thresholded_softplus", (1, 20))
    assert (f.derivative_range(boxes((19, 21), (18, 19))).lower == -INF).tolist() == [True, False]


def outputs(f, box):
    return (*f.range(box), *f.derivative_range(box), *f.relax(box))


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


@every_function
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_bounds_and_gradients_are_finite(f, dtype):
    pairs = [(x, x + w) for x in (0, -0.5, 1, 2, -30, 30) for w in (0, 1e-12, 1e-6, 1, 30)]
    if "exp" not in f.name:
        pairs += [(-1e3, 1e3), (900, 1e3), (-1e3, -900)]
    box = boxes(*(pair for pair in pairs if defined(f, *pair)), dtype=dtype)
    box = Box(*(end.requires_grad_() for end in box))
    for index, output in enumerate(outputs(f, box)):
        assert output.dtype == dtype
        # A root's derivative is infinite at 0, and so is that of a jump.
        assert not output.isnan().any() and (index in (2, 3) or output.isfinite().all())
        gradients = torch.autograd.grad(
            output.sum(), box, retain_graph=True, materialize_grads=True
        )
        assert torch.stack(gradients).isfinite().all()


@every_function
def test_gradients_are_true(f):
    box = moderate_boxes(f, (0.05, 12), count=30)
    box = Box(*(end.requires_grad_() for end in box))
    for moved in range(2):
        ahead, behind = (
            outputs(f, Box(*(end + step * (i == moved) for i, end in enumerate(box))))
            for step in (1e-6, -1e-6)
        )
        for output, after, before in zip(outputs(f, box), ahead, behind, strict=True):
            (gradient,) = torch.autograd.grad(
                output.sum(), box[moved], retain_graph=True, materialize_grads=True
            )
            error = (gradient - (after - before) / 2e-6).abs()
            assert (error <= 1e-5 * (1 + gradient.abs() + output.abs()))[output.isfinite()].all()


@pytest.mark.parametrize("name", ["tanh", "sin", "exp", "reciprocal", "gelu", "softplus"])
def test_at_zero_width_the_line_is_the_tangent(name):
    f, x = ScalarFunction(name), torch.randn(20).double().requires_grad_()
    slope, offset, _ = f.relax(Box(x, x))
    torch.testing.assert_close(slope, slope_at(f, x), rtol=1e-6, atol=1e-6)
    (gradient,) = torch.autograd.grad((slope * x + offset).sum(), x)
    torch.testing.assert_close(gradient, slope_at(f, x))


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


def test_a_function_is_plain_data():
    f = ScalarFunction("power", (3,))
    assert {f: 1}[pickle.loads(pickle.dumps(f))] == 1
    assert f == ScalarFunction("power", (3.0,))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("tan", (), "no scalar function 'tan'"),
        ("power", (), "exponent"),
        ("power", (INF,), "exponent"),
        ("clamp", (NAN, 1), "low, high"),
        ("clamp", (INF, INF), "finite limits"),
        ("leaky_relu", (INF,), "finite"),
        ("thresholded_softplus", (0, 20), "beta"),
        ("elu", (1, 1, -1), "positive"),
    ],
)
def test_bad_functions_are_refused(name, parameters, message):
    with pytest.raises(UnsupportedModelError, match=message):
        ScalarFunction(name, parameters)
