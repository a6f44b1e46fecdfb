"""Rules for sums, products, quotients, powers, extremes and angles, entry by entry."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.graph.builder import Builder, Operand, Part, Shape, Symbols
from torchnodev.graph.constants import Constant, reciprocal, rounded
from torchnodev.graph.refusals import BRANCH_HINT, Refusal

Rules = dict[str, Callable[..., Any]]
# A rule's arguments as torch has them, with their values, dtypes and strides.
Given = tuple[Any, ...]

# Within this distance of the origin, an angle is only known to lie in [−π, π].
_NEAR = 2.0**-200
# The formula for an angle stays within 3π / 2, so adding up to this much reaches every angle.
_ANY_ANGLE = 8.0
_ABOVE_PI = math.nextafter(math.pi, math.inf)


def common_shape(*operands: Operand) -> Shape:
    shapes = {tuple(value.shape) for value in operands if isinstance(value, np.ndarray | Tensor)}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def broadcast(symbols: Symbols, shape: Shape) -> Symbols:
    return symbols if symbols.shape == shape else np.broadcast_to(symbols, shape)


def as_number(builder: Builder, value: Operand) -> float | None:
    """The one number that a constant holds, unless that would lose a gradient."""
    if isinstance(value, np.ndarray):
        return None
    if not isinstance(value, Tensor):
        return float(value)
    if value.numel() == 1 and not (builder.differentiable and value.requires_grad):
        return float(value.item())
    return None


def scale(
    builder: Builder, x: Symbols, weight: Constant | float, bias: Constant | None = None
) -> Symbols:
    return builder.linear(x.shape, Part(x, weight), bias=bias)


def weighted_sum(builder: Builder, *summands: tuple[Operand, float]) -> Symbols:
    shape = common_shape(*(value for value, _ in summands))
    parts, bias = [], None
    for value, factor in summands:
        if bias is None and not isinstance(value, np.ndarray):
            bias = Constant(builder.constant(value)).times(factor)
        else:
            parts.append(Part(broadcast(builder.symbols(value), shape), factor))
    return builder.linear(shape, *parts, bias=bias)


def add(builder: Builder, left: Operand, right: Operand, alpha: float = 1) -> Symbols:
    return weighted_sum(builder, (left, 1), (right, alpha))


def subtract(builder: Builder, left: Operand, right: Operand, alpha: float = 1) -> Symbols:
    return weighted_sum(builder, (left, 1), (right, -alpha))


def multiply(builder: Builder, left: Operand, right: Operand) -> Symbols:
    if not isinstance(left, np.ndarray):
        left, right = right, left
    shape = common_shape(left, right)
    x = broadcast(builder.symbols(left), shape)
    if isinstance(right, np.ndarray):
        return builder.product(x, broadcast(right, shape))
    factor = as_number(builder, right)
    if factor == 1:
        return x
    builder.require_room(x.size)
    return scale(builder, x, Constant(builder.constant(right)) if factor is None else factor)


def divide(
    builder: Builder, left: Operand, right: Operand, rounding_mode: str | None = None
) -> Symbols:
    if rounding_mode is not None:
        raise Refusal("a rounded quotient jumps as the input changes", BRANCH_HINT)
    if isinstance(right, np.ndarray):
        return multiply(builder, left, builder.function(right, "reciprocal"))
    x = broadcast(builder.symbols(left), common_shape(left, right))
    return scale(builder, x, reciprocal(builder.constant(right)))


def logarithm_of(builder: Builder, base: Operand) -> Constant:
    # Torch's logarithm is off by at most one unit in the last place, which is two roundings.
    return rounded(builder.constant(base).log(), 8)


def power(builder: Builder, base: Operand, exponent: Operand) -> Symbols:
    shape = common_shape(base, exponent)
    if isinstance(exponent, np.ndarray) or (
        builder.differentiable and isinstance(exponent, Tensor) and exponent.requires_grad
    ):
        if isinstance(base, np.ndarray):
            scaled = multiply(builder, builder.function(base, "log"), exponent)
        else:
            x = broadcast(builder.symbols(exponent), shape)
            scaled = scale(builder, x, logarithm_of(builder, base))
        return builder.function(scaled, "exp")
    x = broadcast(builder.symbols(base), shape)
    number = as_number(builder, exponent)
    if number is not None:
        return _fixed_power(builder, x, number)
    exponents = np.broadcast_to(builder.constant(exponent).numpy(force=True), shape)
    result = np.zeros(shape, np.int64)
    for value in np.unique(exponents).tolist():
        result[exponents == value] = _fixed_power(builder, x[exponents == value], value)
    return result


def _fixed_power(builder: Builder, x: Symbols, exponent: float) -> Symbols:
    if not math.isfinite(exponent):
        raise Refusal(f"the exponent is {exponent}", "Use a finite exponent.")
    if exponent == 0:
        return broadcast(builder.symbols(1.0), x.shape)
    if exponent == 1:
        return x
    name = {0.5: "sqrt", -1.0: "reciprocal"}.get(exponent)
    return builder.function(x, name) if name else builder.function(x, "power", exponent)


def extreme(builder: Builder, left: Operand, right: Operand, sign: int) -> Symbols:
    """The maximum for the sign 1, and the minimum for −1: b + sign · relu(sign · (a − b))."""
    if not isinstance(left, np.ndarray):
        left, right = right, left
    shape = common_shape(left, right)
    builder.require_room(math.prod(shape))
    x = broadcast(builder.symbols(left), shape)
    limit = as_number(builder, right)
    if limit is not None and math.isfinite(limit):
        return _clamp_between(builder, x, *sorted((limit, sign * math.inf)))
    # Entries that meet themselves, or an infinite limit, pass unchanged.
    if isinstance(right, np.ndarray):
        right = broadcast(right, shape)
        differs = np.asarray(x != right)
        other: Operand = right[differs]
    else:
        limits = builder.constant(right).expand(shape)
        is_active = limits != -sign * math.inf
        differs, other = is_active.numpy(force=True), limits[is_active]
    result = x.copy()
    if differs.any():
        excess = weighted_sum(builder, (x[differs], sign), (other, -sign))
        result[differs] = add(builder, other, builder.function(excess, "relu"), sign)
    return result


def clamp(
    builder: Builder, x: Operand, low: Operand | None = None, high: Operand | None = None
) -> Symbols:
    lower = -math.inf if low is None else as_number(builder, low)
    upper = math.inf if high is None else as_number(builder, high)
    if lower is not None and upper is not None and lower < upper:
        shape = common_shape(x, *(limit for limit in (low, high) if limit is not None))
        return _clamp_between(builder, broadcast(builder.symbols(x), shape), lower, upper)
    if low is not None:
        x = extreme(builder, x, low, 1)
    return builder.symbols(x) if high is None else extreme(builder, x, high, -1)


def _clamp_between(builder: Builder, x: Symbols, low: float, high: float) -> Symbols:
    if high == math.inf and low in (0, -math.inf):
        return builder.function(x, "relu") if low == 0 else x
    return builder.function(x, "clamp", low, high)


def _times_logarithm(builder: Builder, x: Operand, y: Operand, name: str) -> Symbols:
    """Where x is the constant 0, so is the result, whatever the sign of y."""
    shape = common_shape(x, y)
    arguments = broadcast(builder.symbols(y), shape)
    if isinstance(x, np.ndarray):
        return multiply(builder, x, builder.function(arguments, name))
    factors = builder.constant(x).expand(shape)
    is_read = (factors != 0).numpy(force=True)
    result = np.array(scale(builder, arguments, 0.0))
    if is_read.any():
        logarithms = builder.function(arguments[is_read], name)
        result[is_read] = multiply(builder, logarithms, factors[factors != 0])
    return result


def _lerp(builder: Builder, start: Operand, end: Operand, weight: Operand) -> Symbols:
    return add(builder, start, multiply(builder, subtract(builder, end, start), weight))


def _hypot(builder: Builder, left: Operand, right: Operand) -> Symbols:
    squares = power(builder, left, 2), power(builder, right, 2)
    return builder.function(add(builder, *squares), "sqrt")


def _cross(builder: Builder, left: Operand, right: Operand, dim: int = -1) -> Symbols:
    def rolled(value: Operand, steps: int) -> Operand:
        if isinstance(value, Tensor):
            return torch.roll(value, -steps, dim)
        return np.roll(builder.symbols(value), -steps, dim)

    products = (multiply(builder, rolled(left, n), rolled(right, 3 - n)) for n in (1, 2))
    return subtract(builder, *products)  # type: ignore[arg-type]


def _atan2(builder: Builder, y: Operand, x: Operand) -> Symbols:
    """The angle of (|x|, y), plus twice the angle by which (x, y) lies beyond the y axis.

    The second term is 0 for x > 0. It has the sign of y, and so the jump along the negative x axis.
    """
    shape = common_shape(y, x)
    y, x = (broadcast(builder.symbols(value), shape) for value in (y, x))
    square = add(builder, power(builder, x, 2), power(builder, y, 2))
    length = builder.function(clamp(builder, square, _NEAR**2), "sqrt", floor=_NEAR**2)

    def half_angle(across: Symbols, along: Symbols) -> Symbols:
        """tan(θ / 2) = sin θ / (1 + cos θ), which has no pole while cos θ ≥ 0."""
        divisor = add(builder, length, builder.function(along, "abs"))
        inverse = builder.function(divisor, "reciprocal", floor=_NEAR)
        return builder.function(builder.product(across, inverse, limit=1.0), "atan")

    beyond = builder.function(scale(builder, half_angle(x, y), -1), "relu")
    # At y = 0 its value is 1, as for torch's +0, and its bounds hold −1 too, as for −0.
    side = add(builder, -1.0, builder.function(y, "set_valued_step", 1), alpha=2)
    angle = builder.linear(
        shape,
        Part(half_angle(y, x), 2.0),
        Part(builder.product(side, beyond), 4.0),
        Part(builder.function(square, "undetermined", _NEAR**2), _ANY_ANGLE),
    )
    return clamp(builder, angle, -_ABOVE_PI, _ABOVE_PI)


RULES: Rules = {
    "add": add,
    "sub": subtract,
    "rsub": lambda b, left, right, alpha=1: subtract(b, right, left, alpha),
    "neg": lambda b, x: multiply(b, x, -1),
    "mul": multiply,
    "div": divide,
    "addcmul": lambda b, x, left, right, value=1: add(b, x, multiply(b, left, right), value),
    "addcdiv": lambda b, x, left, right, value=1: add(b, x, divide(b, left, right), value),
    "lerp": _lerp,
    "pow": power,
    "xlogy": lambda b, x, y: _times_logarithm(b, x, y, "log"),
    "special_xlog1py": lambda b, x, y: _times_logarithm(b, x, y, "log1p"),
    "hypot": _hypot,
    "atan2": _atan2,
    "linalg_cross": _cross,
    "maximum": lambda b, left, right: extreme(b, left, right, 1),
    "minimum": lambda b, left, right: extreme(b, left, right, -1),
    "clamp": clamp,
    "clamp_min": clamp,
    "clamp_max": lambda b, x, high: clamp(b, x, None, high),
    "hardtanh": lambda b, x, low=-1, high=1: clamp(b, x, low, high),
}
