"""Rules for functions of one argument, entry by entry.

An activation that is a formula in other functions is one entry of `RULES`. One that has bounds of
its own is written in `arithmetic.functions`, and needs an entry here only if it has parameters.
"""

from collections.abc import Callable
from inspect import signature

import torch

from torchnodev.arithmetic.functions.table import TABLE
from torchnodev.graph.builder import Builder, Operand, Symbols
from torchnodev.graph.constants import Constant, reciprocal, rounded
from torchnodev.graph.operations.arithmetic import (
    Rules,
    add,
    as_number,
    clamp,
    divide,
    logarithm_of,
    multiply,
    power,
    scale,
    subtract,
    weighted_sum,
)

# The scalar functions that have no parameters, and the name of one of torch's operations.
_PLAIN = [
    name
    for name, row in TABLE.items()
    if hasattr(torch.ops.aten, name) and not signature(row).parameters
]


def _plain(name: str) -> Callable[[Builder, Symbols], Symbols]:
    return lambda builder, x: builder.function(x, name)


def _gelu(builder: Builder, x: Symbols, approximate: str = "none") -> Symbols:
    return builder.function(x, {"none": "gelu", "tanh": "gelu_tanh"}[approximate])


def _elu(
    builder: Builder, x: Symbols, alpha: float = 1, scale: float = 1, input_scale: float = 1
) -> Symbols:
    return builder.function(x, "elu", alpha, scale, input_scale)


def _softplus(builder: Builder, x: Symbols, beta: float = 1, threshold: float = 20) -> Symbols:
    return builder.function(x, "thresholded_softplus", beta, threshold)


def _prelu(builder: Builder, x: Operand, weight: Operand) -> Symbols:
    x, slope = builder.symbols(x), as_number(builder, weight)
    if slope is not None:
        return builder.function(x, "leaky_relu", slope)
    below = multiply(builder, clamp(builder, x, None, 0), weight)
    return add(builder, builder.function(x, "relu"), below)


def hardsigmoid(builder: Builder, x: Symbols) -> Symbols:
    sixth, half = reciprocal(builder.constant(6)), Constant(builder.constant(0.5))
    return scale(builder, clamp(builder, x, -3, 3), sixth, half)


def _mish(builder: Builder, x: Symbols) -> Symbols:
    return builder.product(x, builder.function(builder.function(x, "softplus"), "tanh"))


def _log_sigmoid(builder: Builder, x: Symbols) -> tuple[Symbols, Symbols | None]:
    """On the CPU, torch also returns exp(−|x|), which it hands to the backward pass."""
    value = scale(builder, builder.function(scale(builder, x, -1), "softplus"), -1)
    if builder.device.type != "cpu":
        return value, None
    return value, builder.function(scale(builder, builder.function(x, "abs"), -1), "exp")


def _glu(builder: Builder, x: Symbols, dim: int = -1) -> Symbols:
    half = x.shape[dim] // 2
    values, gates = x.take(range(half), dim), x.take(range(half, 2 * half), dim)
    return builder.product(values, builder.function(gates, "sigmoid"))


def _hyperbolic(builder: Builder, x: Symbols, sign: int) -> Symbols:
    rising, falling = builder.function(x, "exp"), builder.function(scale(builder, x, -1), "exp")
    return weighted_sum(builder, (rising, 0.5), (falling, sign * 0.5))


def _atanh(builder: Builder, x: Symbols) -> Symbols:
    sides = [builder.function(each, "log1p") for each in (x, scale(builder, x, -1))]
    return weighted_sum(builder, (sides[0], 0.5), (sides[1], -0.5))


def _logarithm(builder: Builder, x: Symbols, base: float) -> Symbols:
    # The division adds one rounding to the eight that are allowed for the logarithm.
    factor = rounded(1 / logarithm_of(builder, base).value, 10)
    return scale(builder, builder.function(x, "log"), factor)


RULES: Rules = {
    **{name: _plain(name) for name in _PLAIN},
    "sgn": _plain("sign"),
    "rsqrt": lambda b, x: b.function(x, "power", -0.5),
    "leaky_relu": lambda b, x, slope=0.01: b.function(x, "leaky_relu", slope),
    "rrelu_with_noise": lambda b, x, noise, low=1 / 8, high=1 / 3, training=False: b.function(
        x, "leaky_relu", (low + high) / 2
    ),
    "gelu": _gelu,
    "elu": _elu,
    # Torch computes 1 / alpha in float64 too.
    "celu": lambda b, x, alpha=1: _elu(b, x, alpha, 1, 1 / alpha),
    "softplus": _softplus,
    "_prelu_kernel": _prelu,
    "softshrink": lambda b, x, width=0.5: subtract(b, x, clamp(b, x, -width, width)),
    "hardsigmoid": hardsigmoid,
    "hardswish": lambda b, x: b.product(x, hardsigmoid(b, x)),
    "mish": _mish,
    "log_sigmoid_forward": _log_sigmoid,
    "glu": _glu,
    "tan": lambda b, x: divide(b, b.function(x, "sin"), b.function(x, "cos")),
    "sinh": lambda b, x: _hyperbolic(b, x, -1),
    "cosh": lambda b, x: _hyperbolic(b, x, 1),
    "erfc": lambda b, x: subtract(b, 1, b.function(x, "erf")),
    "atanh": _atanh,
    "exp2": lambda b, x: power(b, 2, x),
    "log2": lambda b, x: _logarithm(b, x, 2),
    "log10": lambda b, x: _logarithm(b, x, 10),
}
