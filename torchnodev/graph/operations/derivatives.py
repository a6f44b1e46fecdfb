"""Rules for the operations that autograd runs backwards, as in a field that is a gradient.

Each takes the `gradient` by an operation's result, and returns that by its argument. Torch builds
second derivatives from these and from ordinary operations. The derivative at a kink is a step,
whose bounds hold both sides.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from torchnodev.graph.builder import Builder, Operand, Part, Symbols, entries_of, is_from, nodes_of
from torchnodev.graph.constants import Constant, rounded
from torchnodev.graph.nodes import is_relu
from torchnodev.graph.operations.activations import hardsigmoid
from torchnodev.graph.operations.arithmetic import (
    Rules,
    add,
    clamp,
    divide,
    multiply,
    power,
    scale,
    subtract,
)
from torchnodev.graph.operations.reductions import grouped, total

# The hard sigmoid's backward pass has this float32 constant in every dtype.
_SIXTH = float(np.float32(1 / 6))


def _chain_rule(derivative: Callable[..., Symbols]) -> Callable[..., Symbols]:
    def rule(
        builder: Builder, gradient: Operand, x: Operand, *args: Any, **options: Any
    ) -> Symbols:
        slopes = derivative(builder, builder.symbols(x), *args, **options)
        return multiply(builder, gradient, slopes)

    return rule


def _before_relu(builder: Builder, y: Symbols) -> Symbols:
    """Entries that are above 0 exactly where those of y are.

    Autograd compares a ReLU's result with 0. That is at the step's jump whenever the unit is off,
    so the step's bounds would be [0, 1]. The ReLU's argument is at the jump only as it crosses 0.
    """
    x = y.copy()
    for index in nodes_of(y):
        if is_relu(node := builder.nodes[index]):
            places = is_from(y, [index])
            x[places] = builder.entries(node.source)[entries_of(y[places])]
    return x


def _step(builder: Builder, x: Symbols, level: float = 0) -> Symbols:
    """1 where x > level, and 0 elsewhere."""
    if math.isinf(level):
        return scale(builder, x, 0.0, Constant(builder.constant(float(level < 0))))
    excess = _before_relu(builder, x) if level == 0 else subtract(builder, x, level)
    return builder.function(excess, "set_valued_step", 0)


def _between(builder: Builder, x: Symbols, low: float, high: float) -> Symbols:
    """1 where low < x < high, and 0 elsewhere."""
    if low >= high:
        return scale(builder, x, 0.0)
    above, below = _step(builder, x, low), _step(builder, scale(builder, x, -1), -high)
    return builder.linear(x.shape, Part(above), Part(below), bias=Constant(builder.constant(-1)))


def _softshrink(builder: Builder, x: Symbols, width: float) -> Symbols:
    return add(builder, _step(builder, x, width), _step(builder, scale(builder, x, -1), width))


def _leaky_relu(builder: Builder, x: Symbols, slope: Operand, is_result: bool = False) -> Symbols:
    """Torch passes the result only if the slope is not negative, and then it has the same sign."""
    is_on = _step(builder, x)
    return add(builder, is_on, multiply(builder, subtract(builder, 1, is_on), slope))


def _rrelu(
    builder: Builder, x: Symbols, noise: Operand, low: float, high: float, training: bool, _: bool
) -> Symbols:
    return builder.symbols(noise) if training else _leaky_relu(builder, x, (low + high) / 2)


def _prelu_backward(
    builder: Builder, gradient: Operand, x: Operand, weight: Operand
) -> tuple[Symbols, Symbols]:
    x = builder.symbols(x)
    by_x, by_weight = _leaky_relu(builder, x, weight), clamp(builder, x, None, 0)
    return multiply(builder, gradient, by_x), multiply(builder, gradient, by_weight)


def _elu_backward(
    builder: Builder,
    gradient: Operand,
    alpha: float,
    gain: float,
    input_scale: float,
    is_result: bool,
    x: Operand,
) -> Symbols:
    """The left branch, held at its last value beyond 0, plus the jump if there is one."""
    x = builder.symbols(x)
    below = clamp(builder, x, None, 0)
    left = Constant(builder.constant(alpha)).times(gain).times(input_scale)
    if is_result:
        slopes = scale(builder, below, input_scale, left)
    else:
        slopes = scale(
            builder, builder.function(multiply(builder, below, input_scale), "exp"), left
        )
    if Fraction(alpha) * Fraction(input_scale) != 1:
        jump = left.times(-1).ball().plus(Constant(builder.constant(gain)).ball())
        slopes = builder.linear(x.shape, Part(slopes), Part(_step(builder, x), Constant(*jump)))
    return multiply(builder, gradient, slopes)


def _softplus(builder: Builder, x: Symbols, beta: float, threshold: float) -> Symbols:
    return builder.function(multiply(builder, x, beta), "thresholded_sigmoid", threshold)


def _tanh(builder: Builder, y: Symbols) -> Symbols:
    return subtract(builder, 1, power(builder, y, 2))


def _sigmoid(builder: Builder, y: Symbols) -> Symbols:
    return subtract(builder, y, power(builder, y, 2))


def _gated(builder: Builder, gate: Symbols, factor: Symbols) -> Symbols:
    """gate + factor · gate', for a gate that is a sigmoid."""
    return add(builder, gate, builder.product(factor, _sigmoid(builder, gate)))


def _gelu(builder: Builder, x: Symbols, approximate: str = "none") -> Symbols:
    def times(values: Symbols, factor: float) -> Part:
        # At most five roundings: of π, a quotient, a root, a decimal number and a product.
        return Part(values, rounded(builder.constant(factor), 8))

    if approximate == "none":
        error_function = builder.function(builder.linear(x.shape, times(x, 0.5**0.5)), "erf")
        bell = builder.function(scale(builder, power(builder, x, 2), -0.5), "exp")
        parts = Part(error_function, 0.5), times(builder.product(x, bell), math.tau**-0.5)
        return builder.linear(x.shape, *parts, bias=Constant(builder.constant(0.5)))
    # (1 + tanh u) / 2 is sigmoid(2 u).
    root, cube = math.sqrt(8 / math.pi), power(builder, x, 3)
    inner, factor = (
        builder.linear(x.shape, times(x, root), times(cube, cubic * root))
        for cubic in (0.044715, 0.134145)
    )
    return _gated(builder, builder.function(inner, "sigmoid"), factor)


def _mish(builder: Builder, x: Symbols) -> Symbols:
    gate = builder.function(builder.function(x, "softplus"), "tanh")
    return add(builder, gate, builder.product(builder.function(x, "silu"), _tanh(builder, gate)))


def _hardswish(builder: Builder, x: Symbols) -> Symbols:
    ramp = builder.product(clamp(builder, x, -3, 3), _between(builder, x, -3, 3))
    return add(builder, hardsigmoid(builder, x), divide(builder, ramp, 6))


def _glu_backward(builder: Builder, gradient: Operand, x: Operand, dim: int) -> Symbols:
    values, gates = np.split(builder.symbols(x), 2, dim)
    gates = builder.function(gates, "sigmoid")
    slopes = gates, builder.product(values, _sigmoid(builder, gates))
    return np.concatenate([multiply(builder, gradient, slope) for slope in slopes], dim)


def _glu_jvp(builder: Builder, y: Operand, x: Operand, tangent: Operand, dim: int) -> Symbols:
    terms = multiply(builder, tangent, _glu_backward(builder, 1.0, x, dim))
    return add(builder, *np.split(terms, 2, dim))  # type: ignore[arg-type]


def _sum_along(builder: Builder, x: Operand, dim: int) -> Symbols:
    return total(builder, grouped(builder.symbols(x), dim, keepdim=True))


def _softmax_backward(
    builder: Builder, gradient: Operand, y: Operand, dim: int, dtype: Any
) -> Symbols:
    mean = _sum_along(builder, multiply(builder, gradient, y), dim)
    return multiply(builder, y, subtract(builder, gradient, mean))


def _log_softmax_backward(
    builder: Builder, gradient: Operand, y: Operand, dim: int, dtype: Any
) -> Symbols:
    probabilities = builder.function(builder.symbols(y), "exp")
    return subtract(
        builder, gradient, multiply(builder, probabilities, _sum_along(builder, gradient, dim))
    )


_DERIVATIVES: dict[str, Callable[..., Symbols]] = {
    # These two are given the function's result.
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "gelu": _gelu,
    "mish": _mish,
    "silu": lambda b, x: _gated(b, b.function(x, "sigmoid"), x),
    "log_sigmoid": lambda b, x, buffer: b.function(scale(b, x, -1), "sigmoid"),
    "threshold": _step,
    "leaky_relu": _leaky_relu,
    "hardtanh": _between,
    "hardsigmoid": lambda b, x: scale(b, _between(b, x, -3, 3), _SIXTH),
    "hardswish": _hardswish,
    "softshrink": _softshrink,
    "rrelu_with_noise": _rrelu,
}

RULES: Rules = {
    **{f"{name}_backward": _chain_rule(derivative) for name, derivative in _DERIVATIVES.items()},
    "elu_backward": _elu_backward,
    "glu_backward": _glu_backward,
    "glu_jvp": _glu_jvp,
    "_prelu_kernel_backward": _prelu_backward,
    "_softmax_backward_data": _softmax_backward,
    "_log_softmax_backward_data": _log_softmax_backward,
}
