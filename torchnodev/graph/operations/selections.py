"""Rules that choose between two values by a mask that depends on the input.

In general the result is b + mask · (a − b). Most masks say that some u exceeds a constant c. Then a
matters only at max(u, c) and b only at min(u, c), which keeps each away from where it is undefined.
If both are functions of u alone, the result is

    a(max(u, c)) + b(min(u, c)) − a(c) + mask · (a(c) − b(c)),

which has no product, and no step either if the two sides meet at c.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box, round_up
from torchnodev.graph.builder import Builder, Operand, Part, Symbols, entries_of, nodes_of
from torchnodev.graph.constants import Constant, enclosing
from torchnodev.graph.operations import rearrangements
from torchnodev.graph.operations.arithmetic import (
    Given,
    Rules,
    add,
    broadcast,
    clamp,
    common_shape,
    extreme,
    multiply,
    subtract,
    weighted_sum,
)
from torchnodev.graph.operations.comparisons import RULES as COMPARISONS
from torchnodev.graph.operations.comparisons import negation, not_finite
from torchnodev.graph.operations.expressions import Expression, expression, is_sign, summands


class _Comparison(NamedTuple):
    """A flat mask that is `step` if it `rises`, and else 1 − `step`. That is 1 where u > c."""

    step: Symbols
    rises: bool
    u: Symbols
    c: Tensor

    def side(self, builder: Builder, sign: int) -> Symbols:
        """max(u, c) for the sign 1, and min(u, c) for −1."""
        is_uniform = bool((self.c == self.c[0]).all())
        return extreme(builder, self.u, self.c[0] if is_uniform else self.c, sign)

    def rest(self, builder: Builder, side: Symbols) -> Symbols:
        """The other of the two, since their sum is u + c."""
        return weighted_sum(builder, (self.u, 1), (self.c, 1), (side, -1))


def select(builder: Builder, mask: Symbols, chosen: Operand, other: Operand) -> Symbols:
    shape = common_shape(mask, chosen, other)
    mask = broadcast(mask, shape)
    builder.require_room(mask.size)
    mask, a, b = (broadcast(builder.symbols(each), shape).ravel() for each in (mask, chosen, other))
    for is_set, kept, dropped in ((True, a, b), (False, b, a)):
        if builder.are_constant(dropped) and not builder.values(dropped).isfinite().any():
            # As in a density that is −∞ off its support. There is a bound only on the other side.
            limits = (0.5, math.inf) if is_set else (-math.inf, 0.5)
            return add(builder, kept, builder.function(mask, "check", *limits)).reshape(shape)
    comparison = _comparison(builder, mask)
    if comparison is None:
        return _blend(builder, mask, a, b).reshape(shape)
    above, below = (a, b) if comparison.rises else (b, a)
    if (sign := _sign_of_extreme(builder, comparison, above, below)) is not None:
        return extreme(builder, above, below, sign).reshape(shape)
    sides = [expression(builder, side, comparison.u) for side in (above, below)]
    result = _of_one_argument(builder, comparison, *sides)
    if result is None:
        above, below = map(partial(_on_its_side, builder, comparison), sides, (1, -1))
        result = _blend(builder, comparison.step, above, below)
    return result.reshape(shape)


def _blend(builder: Builder, mask: Symbols, a: Symbols, b: Symbols) -> Symbols:
    """b + mask · (a − b)."""
    if builder.are_constant(a) and builder.are_constant(b):
        base = Constant(builder.values(b))
        gap = Constant(builder.values(a)).ball().plus(base.times(-1).ball())
        return builder.linear(mask.shape, Part(mask, enclosing(gap)), bias=base)
    if builder.are_constant(a):
        # b occurs twice in the formula, which widens no bound if it is the constant.
        mask, a, b = negation(builder, mask), b, a
    return add(builder, b, builder.product(mask, subtract(builder, a, b)))


def _comparison(builder: Builder, mask: Symbols) -> _Comparison | None:
    """None unless the mask is one step or its negation. A step of u − c compares u with c."""
    rises = True
    while (parts := _negated(builder, mask)) is not None:
        mask, rises = parts, not rises
    unit = builder.unit(mask)
    if unit is None or unit.function.name not in ("step", "set_valued_step"):
        return None
    written = unit.function.parameters[1] if unit.function.name == "step" else 0.0
    u, c = builder.arguments(mask), builder.constant(written).expand(mask.size)
    form = summands(builder, u)
    if written == 0 and form is not None and len(form.terms) == 1:
        ((source, weight),) = form.terms
        is_exact = form.bias.error is None or nodes_of(u)[0] in builder.written_limits
        if is_exact and weight.error is None and (weight.value == 1).all():
            u, c = source, -form.bias.value
    return _Comparison(mask, rises, u, c)


def _negated(builder: Builder, mask: Symbols) -> Symbols | None:
    """The mask of which this one is the negation, if it is one."""
    first, *others = nodes_of(mask)
    formula = None if others else builder.formulas.get(first)
    return formula.parts[entries_of(mask)] if formula and formula.kind == "not" else None


def _sign_of_extreme(
    builder: Builder, comparison: _Comparison, above: Symbols, below: Symbols
) -> int | None:
    """1 if the mask chooses the greater of the two, and −1 if the lesser."""
    form = summands(builder, comparison.u)
    if form is None or len(form.terms) != 2 or form.bias.error is not None:
        return None
    if comparison.c.any() or form.bias.value.any() or not all(is_sign(w) for _, w in form.terms):
        return None
    (left, plus), (right, minus) = form.terms
    if not ((plus.value > 0) & (minus.value < 0)).all():
        return None
    for sign, pair in ((1, (above, below)), (-1, (below, above))):
        if np.array_equal((left, right), pair):
            return sign
    return None


def _of_one_argument(
    builder: Builder, comparison: _Comparison, above: Expression, below: Expression
) -> Symbols | None:
    """None unless both sides are functions of u alone, and have one value at c."""
    step, _, u, c = comparison
    at_c = [side.bounds(builder, Box(c, c)) for side in (above, below)]
    if at_c[0] is None or at_c[1] is None or not (_is_a_point(at_c[0]) and _is_a_point(at_c[1])):
        return None
    # An affine side takes what the other's clamp leaves of u, so that one kink serves both.
    if below.is_affine:
        high = comparison.side(builder, 1)
        low = comparison.rest(builder, high)
    else:
        low = comparison.side(builder, -1)
        high = comparison.rest(builder, low) if above.is_affine else comparison.side(builder, 1)
    parts = [Part(above.recorded(builder, high)), Part(below.recorded(builder, low))]
    jump, (centre, radius) = boxes.subtract(at_c[0], at_c[1]), at_c[0].ball()
    if ((jump.lower <= 0) & (jump.upper >= 0)).all():
        # The sides meet up to rounding, so mask · jump becomes an error of the bias.
        radius = round_up(radius + jump.magnitude(), 1)
    else:
        parts.append(Part(step, enclosing(jump.ball())))
    return builder.linear(u.shape, *parts, bias=Constant(-centre, radius.detach()))


def _is_a_point(box: Box) -> bool:
    """Whether only rounding parts its ends. A side that jumps at c has a wider box there."""
    return bool(box.is_finite() and (box.upper - box.lower <= 1e-12 * (1 + box.magnitude())).all())


def _on_its_side(builder: Builder, comparison: _Comparison, side: Expression, sign: int) -> Symbols:
    """The same values wherever they are chosen, and if possible defined wherever they are not."""
    step, _, _, c = comparison
    if not side.reads_argument or side.is_total:
        return side.symbols
    if side.is_defined_at(builder, Box(c, c)):
        return side.recorded(builder, comparison.side(builder, sign))
    if not side.is_defined_at(builder, Box(c + sign, c + sign)):
        return side.symbols
    # There is a pole at c, so the argument moves on by 1 where the other side is chosen.
    is_other = negation(builder, step) if sign > 0 else step
    return side.recorded(builder, add(builder, comparison.side(builder, sign), is_other, sign))


def _where(builder: Builder, mask: Operand, chosen: Operand, other: Operand) -> Symbols:
    if isinstance(mask, np.ndarray):
        return select(builder, mask, chosen, other)
    return rearrangements.RULES["where"](builder, mask, chosen, other)


def _masked_fill(builder: Builder, x: Operand, mask: Operand, value: Operand) -> Symbols:
    if isinstance(mask, np.ndarray):
        return select(builder, mask, value, x)
    return rearrangements.RULES["masked_fill"](builder, x, mask, value)


def _index_put(
    builder: Builder, x: Operand, indices: Any, value: Operand, *options: Any, given: Given
) -> Symbols:
    """As in `x[x < 0] = 0`."""
    mask, is_one = indices[0], given[2].numel() == 1 and len(indices) == 1 and not any(options)
    if not (isinstance(mask, np.ndarray) and given[1][0].dtype == torch.bool and is_one):
        return rearrangements.RULES["index_put"](builder, x, indices, value, *options)
    mask = mask.reshape(mask.shape + (1,) * (given[0].dim() - mask.ndim))
    return select(builder, mask, builder.symbols(value).reshape(()), x)


def _multiply(builder: Builder, left: Operand, right: Operand) -> Symbols:
    """A mask times an affine function of what it compares, as in `(x > 0) * x`, is a choice."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray) and left.shape == right.shape:
        for mask, values in ((left, right), (right, left)):
            if comparison := _comparison(builder, mask.ravel()):
                factor = expression(builder, values.ravel(), comparison.u)
                if factor.is_affine and factor.reads_argument:
                    return select(builder, mask, values, 0.0)
    return multiply(builder, left, right)


def _threshold(
    builder: Builder, x: Symbols, threshold: float, value: float, *, given: Given
) -> Symbols:
    if threshold == value:
        return clamp(builder, x, threshold)
    return select(builder, COMPARISONS["gt"](builder, x, threshold, given=given), x, value)


def _hardshrink(builder: Builder, x: Symbols, width: float = 0.5, *, given: Given) -> Symbols:
    if width < 0:
        return x
    above = COMPARISONS["gt"](builder, x, width, given=(given[0], width))
    below = COMPARISONS["lt"](builder, x, -width, given=(given[0], width))
    return add(builder, select(builder, above, x, 0.0), select(builder, below, x, 0.0))


def _nan_to_num(builder: Builder, x: Symbols, *replacements: Any, given: Given) -> Symbols:
    """It leaves a finite value as it is, and no other has a bound."""
    is_replaced = not_finite(builder, x, given[0], lambda values: ~values.isfinite())
    if not builder.are_constant(is_replaced):
        return add(builder, x, is_replaced)
    replaced = builder.symbols(given[0].nan_to_num(*replacements))
    return np.where(builder.values(is_replaced).numpy(force=True), replaced, x)


RULES: Rules = {
    "where": _where,
    "masked_fill": _masked_fill,
    "index_put": _index_put,
    "mul": _multiply,
    "threshold": _threshold,
    "hardshrink": _hardshrink,
    "nan_to_num": _nan_to_num,
}
