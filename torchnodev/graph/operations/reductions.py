"""Rules that reduce axes: sums, means, extremes and norms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchnodev.graph.builder import Builder, Formula, Part, Symbols
from torchnodev.graph.constants import Constant, reciprocal, rounded
from torchnodev.graph.operations.arithmetic import Rules, add, divide, extreme, power, subtract
from torchnodev.graph.refusals import Refusal

Axes = Sequence[int] | int | None


def grouped(x: Symbols, dim: Axes, keepdim: bool = False) -> Symbols:
    """The array in the shape of the reduction's result, with what is reduced as one last axis."""
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    axes = sorted(axis % x.ndim for axis in dims) if x.ndim else []
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = [x.shape[axis] for axis in kept]
    if keepdim:
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    return x.transpose(*kept, *axes).reshape(*shape, -1) if x.ndim else x.reshape(1)


def total(builder: Builder, groups: Symbols) -> Symbols:
    if groups.shape[-1] == 1:
        return groups[..., 0]
    return builder.linear(groups.shape[:-1], Part(groups))


def mean(builder: Builder, groups: Symbols, bias: Constant | None = None) -> Symbols:
    share = reciprocal(builder.constant(groups.shape[-1]))
    return builder.linear(groups.shape[:-1], Part(groups, share), bias=bias)


def centred(builder: Builder, groups: Symbols) -> Symbols:
    return subtract(builder, groups, mean(builder, groups)[..., None])


def in_pairs(groups: Symbols, combine: Callable[[Symbols, Symbols], Symbols]) -> Symbols:
    """Reduces the last axis in pairs, so that the depth is logarithmic."""
    while (half := groups.shape[-1] // 2) > 0:
        combined = combine(groups[..., :half], groups[..., half : 2 * half])
        groups = np.concatenate([combined, groups[..., 2 * half :]], -1)
    return groups[..., 0]


def largest(builder: Builder, groups: Symbols, sign: int = 1) -> Symbols:
    count = len(builder.nodes)
    result = in_pairs(groups, lambda left, right: extreme(builder, left, right, sign))
    last = len(builder.nodes) - 1
    if last >= count and np.array_equal(result.ravel(), builder.entries(last)):
        rows = groups.reshape(result.size, -1).copy()
        builder.extremes[last] = Formula("any" if sign > 0 else "all", rows)
    return result


def _reduction(reduce: Callable[[Builder, Symbols], Symbols]) -> Callable[..., Symbols]:
    def rule(
        builder: Builder, x: Symbols, dim: Axes = None, keepdim: bool = False, dtype: Any = None
    ) -> Symbols:
        return reduce(builder, grouped(x, dim, keepdim))

    return rule


def _variance(
    builder: Builder,
    x: Symbols,
    dim: Axes = None,
    correction: float | None = None,
    keepdim: bool = False,
) -> Symbols:
    groups = grouped(x, dim, keepdim)
    freedom = builder.constant(max(0, groups.shape[-1] - (1 if correction is None else correction)))
    # A correction that is no integer may round in the subtraction too.
    share = reciprocal(freedom) if float(correction or 0).is_integer() else rounded(1 / freedom, 2)
    squares = power(builder, centred(builder, groups), 2)
    return builder.linear(groups.shape[:-1], Part(squares, share))


def _deviation(builder: Builder, *args: Any, **options: Any) -> Symbols:
    return builder.function(_variance(builder, *args, **options), "sqrt")


def _with_mean(measure: Callable[..., Symbols]) -> Callable[..., tuple[Symbols, Symbols]]:
    def rule(
        builder: Builder, x: Symbols, dim: Axes = None, **options: Any
    ) -> tuple[Symbols, Symbols]:
        groups = grouped(x, dim, options.get("keepdim", False))
        return measure(builder, x, dim, **options), mean(builder, groups)

    return rule


def _norm(
    builder: Builder,
    x: Symbols,
    order: float | None = 2,
    dim: Axes = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Symbols:
    groups, order = grouped(x, dim, keepdim), 2 if order is None else order
    if order == 0:
        raise Refusal("a count of non-zero entries jumps as the input changes")
    sizes = groups if order % 2 == 0 else builder.function(groups, "abs")
    if math.isinf(order):
        return largest(builder, sizes, 1 if order > 0 else -1)
    powers = total(builder, power(builder, sizes, order))
    if reciprocal(builder.constant(order)).error is None:
        return power(builder, powers, 1 / order)
    # No float is this root's exponent.
    return builder.function(divide(builder, builder.function(powers, "log"), order), "exp")


def _cumsum(builder: Builder, x: Symbols, dim: int, dtype: Any = None) -> Symbols:
    if not x.ndim:
        return x
    length = x.shape[dim]
    builder.require_room(x.size * (length + 1) // 2)
    later, earlier = np.tril_indices(length)
    rows = np.arange(x.size).reshape(x.shape).take(later, dim)
    return builder.linear(x.shape, Part(x.take(earlier, dim), rows=rows))


def log_sum_exp(builder: Builder, groups: Symbols) -> Symbols:
    # Any shift gives the same value, and the mean keeps a common offset from overflowing.
    shift = mean(builder, groups)
    terms = builder.function(subtract(builder, groups, shift[..., None]), "exp")
    return add(builder, builder.function(total(builder, terms), "log"), shift)


RULES: Rules = {
    "sum": _reduction(total),
    "mean": _reduction(mean),
    "prod": _reduction(lambda b, groups: in_pairs(groups, b.product)),
    "max": _reduction(largest),
    "amax": _reduction(largest),
    "min": _reduction(lambda b, groups: largest(b, groups, -1)),
    "amin": _reduction(lambda b, groups: largest(b, groups, -1)),
    "logsumexp": _reduction(log_sum_exp),
    "trace": lambda b, x: total(b, x.diagonal()),
    "cumsum": _cumsum,
    "var": _variance,
    "std": _deviation,
    "var_mean": _with_mean(_variance),
    "std_mean": _with_mean(_deviation),
    "linalg_vector_norm": _norm,
    "norm": _norm,
}
