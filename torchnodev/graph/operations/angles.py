"""The rule for `atan2`."""

import math
from collections.abc import Callable
from typing import Any

from torchnodev.graph.builder import Builder, Operand, Part, Symbols
from torchnodev.graph.operations.arithmetic import add, clamp, common_shape, power, scale, spread

# Within this distance of the origin, the angle is only known to lie in [−π, π].
_NEAR = 2.0**-200
_ABOVE_PI = math.nextafter(math.pi, math.inf)


def _atan2(builder: Builder, y: Operand, x: Operand) -> Symbols:
    """The angle of (|x|, y), plus twice the angle by which (x, y) lies beyond the y axis.

    The second term is 0 for x > 0. It has the sign of y, and so the jump along the negative x axis.
    """
    shape = common_shape(y, x)
    y, x = (spread(builder.symbols(value), shape) for value in (y, x))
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
        # The other terms are within 3π / 2, so this one reaches every angle.
        Part(builder.function(square, "undetermined", _NEAR**2), 8.0),
    )
    return clamp(builder, angle, -_ABOVE_PI, _ABOVE_PI)


RULES: dict[str, Callable[..., Any]] = {"atan2": _atan2}
