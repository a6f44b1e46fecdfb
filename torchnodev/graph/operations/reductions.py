"""Rules that reduce axes: sums, means, extremes, norms and softmax."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchnodev.graph.builder import Builder, Formula, Part, Symbols, nodes_of
from torchnodev.graph.constants import Constant, reciprocal, rounded
from torchnodev.graph.operations.arithmetic import add, divide, extreme, power, scale, subtract
from torchnodev.graph.refusals import Refusal

Axes = Sequence[int] | int | None
# Up to this length, a softmax is written with all differences of its entries.
PAIRWISE_SOFTMAX = 128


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


def tournament(groups: Symbols, play: Callable[[Symbols, Symbols], Symbols]) -> Symbols:
    """Reduces the last axis in pairs, so that the depth is logarithmic."""
    while (half := groups.shape[-1] // 2) > 0:
        winners = play(groups[..., :half], groups[..., half : 2 * half])
        groups = np.concatenate([winners, groups[..., 2 * half :]], -1)
    return groups[..., 0]


def largest(builder: Builder, groups: Symbols, sign: int = 1) -> Symbols:
    count = len(builder.nodes)
    result = tournament(groups, lambda left, right: extreme(builder, left, right, sign))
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


def _with_mean(spread: Callable[..., Symbols]) -> Callable[..., tuple[Symbols, Symbols]]:
    def rule(
        builder: Builder, x: Symbols, dim: Axes = None, **options: Any
    ) -> tuple[Symbols, Symbols]:
        groups = grouped(x, dim, options.get("keepdim", False))
        return spread(builder, x, dim, **options), mean(builder, groups)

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


def _log_sum_exp(builder: Builder, groups: Symbols) -> Symbols:
    # Any shift gives the same value, and the mean keeps a common offset from overflowing.
    shift = mean(builder, groups)
    terms = builder.function(subtract(builder, groups, shift[..., None]), "exp")
    return add(builder, builder.function(total(builder, terms), "log"), shift)


def softmax(builder: Builder, x: Symbols, dim: int, is_log: bool) -> Symbols:
    groups = grouped(x, dim)
    length = groups.shape[-1]
    if length == 1:
        # A constant, but undefined wherever its argument is.
        return scale(builder, x, 0.0, Constant(builder.constant(0.0 if is_log else 1.0)))
    if length <= PAIRWISE_SOFTMAX:
        # 1 / (1 + Σ exp(x_j − x_i)) over j ≠ i stays within [0, 1] even in interval arithmetic.
        builder.require_room(x.size * length)
        others = groups[..., (np.arange(length)[:, None] + np.arange(1, length)) % length]
        odds = builder.function(subtract(builder, others, groups[..., None]), "exp")
        sums = builder.linear(groups.shape, Part(odds), bias=Constant(builder.constant(1)))
        if is_log:
            result = scale(builder, builder.function(sums, "log"), -1)
        else:
            result = builder.function(sums, "reciprocal")
    else:
        result = subtract(builder, groups, _log_sum_exp(builder, groups)[..., None])
        result = result if is_log else builder.function(result, "exp")
    if x.size == length:
        builder.logits[nodes_of(result)[0]] = x.copy()
    return np.moveaxis(result, -1, dim)


RULES: dict[str, Callable[..., Any]] = {
    "sum": _reduction(total),
    "mean": _reduction(mean),
    "prod": _reduction(lambda b, groups: tournament(groups, b.product)),
    "max": _reduction(largest),
    "amax": _reduction(largest),
    "min": _reduction(lambda b, groups: largest(b, groups, -1)),
    "amin": _reduction(lambda b, groups: largest(b, groups, -1)),
    "logsumexp": _reduction(_log_sum_exp),
    "trace": lambda b, x: total(b, x.diagonal()),
    "cumsum": _cumsum,
    "var": _variance,
    "std": _deviation,
    "var_mean": _with_mean(_variance),
    "std_mean": _with_mean(_deviation),
    "linalg_vector_norm": _norm,
    "norm": _norm,
    "_log_softmax": lambda b, x, dim, half_to_float: softmax(b, x, dim, is_log=True),
}
