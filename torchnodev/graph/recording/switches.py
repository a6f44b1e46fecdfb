"""Rules for operations that jump, where a field applies them to values of t alone.

The outcome is the one in real arithmetic, just after the piece begins. It replaces torch's own,
since no float may lie in the piece. A rule gives None for a form that it does not follow.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.graph.builder import Builder, Operand, Part, Symbols, nodes_of
from torchnodev.graph.constants import Constant, enclosing
from torchnodev.graph.operations.arithmetic import broadcast, common_shape, divide, subtract
from torchnodev.graph.recording.break_points import BreakPoint

_ONE, _HALF = Fraction(1), Fraction(1, 2)


class PieceConstant(NamedTuple):
    """A result that is constant on the piece. It has the entries in order, in any shape."""

    values: list[Any]

    def overwrite(self, result: Tensor) -> None:
        result.data.copy_(torch.tensor(self.values, dtype=result.dtype).view(result.shape))


class Switches:
    """Follows the switches of one call of a field. Each may bring its break point forward."""

    def __init__(self, builder: Builder, break_point: BreakPoint) -> None:
        self._builder, self._break = builder, break_point

    def follow(self, name: str, operands: list[Any], options: dict[str, Any]) -> Any:
        """A `PieceConstant` or symbols, for a switch that reads nothing traced but t, or None."""
        rule = _RULES.get(name.removesuffix("_"))
        traced = [value for value in (*operands, *options.values()) if _is_traced(value)]
        if rule is None or not traced or not all(map(self._break.is_of_time, traced)):
            return None
        return rule(self, *operands, **options)

    def _pairs(self, x: Operand, constant: Operand) -> list[tuple[int, float]] | None:
        """Each symbol with the number that it meets."""
        if not isinstance(x, np.ndarray) or _is_traced(constant):
            return None
        shape = common_shape(x, constant)
        numbers = self._builder.constant(constant).expand(shape).flatten().tolist()
        if any(map(math.isnan, numbers)):
            return None
        return list(zip(broadcast(x, shape).ravel().tolist(), numbers, strict=True))

    def _compare(
        self, left: Operand, right: Operand, test: Callable[..., Any]
    ) -> PieceConstant | None:
        if _is_traced(left) and _is_traced(right):
            left, right = subtract(self._builder, left, right), 0.0
        sign = 1 if _is_traced(left) else -1
        if (pairs := self._pairs(*(left, right)[::sign])) is None:
            return None
        return PieceConstant([test(sign * self._break.side(*pair), 0) for pair in pairs])

    def _heaviside(self, x: Operand, at_zero: Operand) -> PieceConstant | None:
        if (pairs := self._pairs(x, at_zero)) is None:
            return None
        return PieceConstant(
            [(0, tie, 1)[self._break.side(symbol, 0.0) + 1] for symbol, tie in pairs]
        )

    def _is_never(self, x: Symbols) -> PieceConstant | None:
        """A test for NaN or infinity, which is false of a function that is affine in t."""
        is_line = all(self._break.line(symbol) is not None for symbol in x.ravel().tolist())
        return PieceConstant([False] * x.size) if is_line else None

    def _count(self, symbol: int, step: Fraction, mode: str) -> int:
        """symbol / step, rounded to a whole number."""

        def side(count: Fraction | int) -> int:
            return self._break.side(symbol, count * step) * (1 if step > 0 else -1)

        shift = _HALF if mode == "round" else 0
        count = math.floor(self._break.estimate(symbol) / step + shift)
        while side(count - shift) < 0:
            count -= 1
        while side(count + 1 - shift) >= 0:
            count += 1
        if side(count - shift) == 0:
            return count - count % 2 if mode == "round" else count
        return count + (mode == "ceil" or (mode == "trunc" and count < 0))

    def _counts(self, x: Operand, divisor: Operand, mode: str) -> list[int] | None:
        pairs = self._pairs(x, divisor)
        if pairs is None or not all(0 < abs(step) < math.inf for _, step in pairs):
            return None
        return [self._count(symbol, Fraction(step), mode) for symbol, step in pairs]

    def _rounded(self, x: Symbols, mode: str, decimals: int = 0) -> PieceConstant:
        step = Fraction(10) ** -decimals
        return PieceConstant(
            [float(self._count(each, step, mode) * step) for each in x.ravel().tolist()]
        )

    def _cast(
        self, x: Symbols, dtype: torch.dtype | None = None, **options: Any
    ) -> PieceConstant | None:
        if dtype == torch.bool:
            return self._compare(x, 0.0, operator.ne)
        if dtype is None or dtype.is_floating_point or dtype.is_complex:
            return None
        counts = [self._count(symbol, _ONE, "trunc") for symbol in x.ravel().tolist()]
        limits = torch.iinfo(dtype)
        return (
            PieceConstant(counts)
            if limits.min <= min(counts) <= max(counts) <= limits.max
            else None
        )

    def _divide(self, x: Operand, divisor: Operand, rounding_mode: str | None = None) -> Any:
        if rounding_mode is not None:
            counts = self._counts(x, divisor, rounding_mode)
            return None if counts is None else PieceConstant(counts)
        pairs = self._pairs(x, divisor)
        if pairs is None or not all(0 < abs(step) < math.inf for _, step in pairs):
            return None
        quotient = divide(self._builder, x, divisor)
        images = [(symbol, 1 / Fraction(step), Fraction(0)) for symbol, step in pairs]
        self._break.note_exact(nodes_of(quotient)[0], images)
        return quotient

    def _remainder(self, x: Operand, divisor: Operand, mode: str) -> Symbols | None:
        counts, pairs = self._counts(x, divisor, mode), self._pairs(x, divisor)
        if counts is None or pairs is None or max(map(abs, counts)) > 2**53:
            return None
        builder, shape = self._builder, common_shape(x, divisor)
        steps = builder.constant(divisor).expand(shape)
        taken = Constant(steps.new_tensor(counts).view(shape)).ball().times(Constant(-steps).ball())
        dividends = Part(broadcast(builder.symbols(x), shape))
        rest = builder.linear(shape, dividends, bias=enclosing(taken))
        images = [
            (symbol, _ONE, -count * Fraction(step))
            for (symbol, step), count in zip(pairs, counts, strict=True)
        ]
        self._break.note_exact(nodes_of(rest)[0], images)
        return rest

    def _search(
        self,
        knots: Operand,
        x: Operand,
        out_int32: bool = False,
        right: bool = False,
        side: str | None = None,
        sorter: Tensor | None = None,
    ) -> PieceConstant | None:
        if not isinstance(knots, Tensor) or not isinstance(x, np.ndarray):
            return None
        table = torch.atleast_2d(knots if sorter is None else knots.gather(-1, sorter))
        if not (table[..., :-1] <= table[..., 1:]).all() or table.isnan().any():
            return None
        rows, places = table.double().flatten(0, -2).tolist(), []
        least = 0 if right or side == "right" else 1
        for row, symbols in zip(rows, x.reshape(len(rows), -1).tolist(), strict=True):
            for symbol in symbols:
                low, high = 0, len(row)
                while low < high:
                    middle = (low + high) // 2
                    is_past = self._break.side(symbol, row[middle]) >= least
                    low, high = (middle + 1, high) if is_past else (low, middle)
                places.append(low)
        return PieceConstant(places)

    def _extreme(
        self, x: Symbols, dim: int | None = None, keepdim: bool = False, *, sign: int
    ) -> PieceConstant:
        """The place of the first greatest entry for the sign 1, and of the least for −1."""
        rows = x.reshape(1, -1) if dim is None or not x.ndim else np.moveaxis(x, dim, -1)
        places = []
        for row in rows.reshape(-1, rows.shape[-1]):
            best = 0
            for place in range(1, len(row)):
                lead = subtract(self._builder, row[place : place + 1], row[best : best + 1])
                best = place if self._break.side(lead.item(), 0.0) == sign else best
            places.append(best)
        return PieceConstant(places)


def _is_traced(value: object) -> bool:
    return isinstance(value, np.ndarray)


_RULES: dict[str, Callable[..., Any]] = {
    **{
        name: partial(Switches._compare, test=getattr(operator, name))
        for name in ("lt", "le", "gt", "ge", "eq", "ne")
    },
    **dict.fromkeys(("sign", "sgn"), lambda s, x: s._compare(x, 0.0, operator.sub)),
    "signbit": lambda s, x: s._compare(x, 0.0, operator.lt),
    "heaviside": Switches._heaviside,
    **dict.fromkeys(("isnan", "isinf"), Switches._is_never),
    **{mode: partial(Switches._rounded, mode=mode) for mode in ("floor", "ceil", "trunc", "round")},
    "_to_copy": Switches._cast,
    "div": Switches._divide,
    "floor_divide": partial(Switches._divide, rounding_mode="floor"),
    "remainder": partial(Switches._remainder, mode="floor"),
    "fmod": partial(Switches._remainder, mode="trunc"),
    "frac": partial(Switches._remainder, divisor=1.0, mode="trunc"),
    "searchsorted": Switches._search,
    "bucketize": lambda s, x, knots, **options: s._search(knots, x, **options),
    "argmax": partial(Switches._extreme, sign=1),
    "argmin": partial(Switches._extreme, sign=-1),
}
