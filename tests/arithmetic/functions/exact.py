"""Every scalar function of the table, with its domain and its values in real arithmetic."""

import math

import mpmath
import pytest

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.functions.table import TABLE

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
    "thresholded_sigmoid": (
        lambda x, t: 1 if x > t else sigmoid(x),
        lambda x, t: 0 if x > t else sigmoid(x) * sigmoid(-x),
    ),
    "atan": (mp.atan, lambda x: 1 / (1 + x * x)),
    "erf": (mp.erf, lambda x: 2 / mp.sqrt(mp.pi) * bell(x)),
    "sin": (mp.sin, mp.cos),
    "cos": (mp.cos, lambda x: -mp.sin(x)),
    "power": (lambda x, p: x**p, lambda x, p: p and (p * x ** (p - 1) if x or p >= 1 else INF)),
    "sqrt": (mp.sqrt, lambda x: 1 / (2 * mp.sqrt(x)) if x else INF),
    "signed_root": (
        lambda x, p: mp.sign(x) * abs(x) ** p,
        lambda x, p: p * abs(x) ** (p - 1) if x else INF,
    ),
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
    "thresholded_sigmoid": [(20,), (1,), (-2,)],
    "signed_root": [(0.5,), (0.1,)],
    "thresholded_softplus": [(1, 20), (3, 1), (-2, 2), (0.5, -1)],
    "elu": [(1, 1, 1), (1.6732632423543772, 1.0507009873554805, 1), (-0.3, -2, 3)],
}
PARAMETERS["disturbance"] = []  # It has no one value.
PARAMETERS["sign"] = []  # Nor has it at 0.
PARAMETERS |= {"step": [], "set_valued_step": [], "check": []}  # See test_steps.py.
PARAMETERS["undetermined"] = []  # See test_angles.py.
FUNCTIONS = [ScalarFunction(name, p) for name in TABLE for p in PARAMETERS.get(name, [()])]


def label(f):
    return "_".join([f.name, *(f"{p:.10g}" for p in f.parameters)])


every_function = pytest.mark.parametrize("f", FUNCTIONS, ids=label)


def exact(f, x, order=0):
    return EXACT[f.name][order](mp.mpf(x), *map(mp.mpf, f.parameters))


def defined(f, lower, upper):
    p = {"sqrt": 0.5, "reciprocal": -1.0, "log": -0.5}.get(f.name, 1.0)
    p = f.parameters[0] if f.name == "power" else p
    if f.name == "log1p":
        return lower > -1
    return (p.is_integer() or lower >= 0) and not (p < 0 and lower <= 0 <= upper)
