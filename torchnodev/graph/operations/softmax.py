"""Rules for the softmax, also of scores that a constant mask has lowered, and cross entropy."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from torchnodev.graph.builder import Builder, Operand, Part, Symbols, entries_of, is_from, nodes_of
from torchnodev.graph.constants import Constant
from torchnodev.graph.nodes import Affine
from torchnodev.graph.operations.arithmetic import (
    Rules,
    add,
    broadcast,
    multiply,
    scale,
    subtract,
    weighted_sum,
)
from torchnodev.graph.operations.reductions import grouped, log_sum_exp, mean, total
from torchnodev.graph.refusals import Refusal

# Up to this length, a softmax is written with all differences of its entries.
_PAIRWISE = 128
# A score counts as masked if a constant puts it this far below another. The result is exact
# whether it does or not.
_MASKED_FROM = 5000.0
# It stands for −∞ in the score of an entry that then gets the weight 0.
_LOWEST = -(2.0**100)


def _softmax(builder: Builder, x: Symbols, dim: int, is_log: bool) -> Symbols:
    groups = grouped(x, dim)
    length = groups.shape[-1]
    if length == 1:
        # A constant, but undefined wherever its argument is.
        return scale(builder, x, 0.0, Constant(builder.constant(0.0 if is_log else 1.0)))
    if length <= _PAIRWISE:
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
        result = subtract(builder, groups, log_sum_exp(builder, groups)[..., None])
        result = result if is_log else builder.function(result, "exp")
    if x.size == length:
        builder.logits[nodes_of(result)[0]] = x.copy()
    return np.moveaxis(result, -1, dim)


def _offsets(builder: Builder, x: Symbols) -> tuple[Symbols, NDArray[np.float64]]:
    """The scores with no −∞ in their nodes, and the constant that was last added to each."""
    x, offsets = x.copy(), np.zeros(x.shape)
    for index in nodes_of(x):
        node = builder.nodes[index]
        if isinstance(node, Affine) and node.bias is not None:
            places = is_from(x, [index])
            entries = entries_of(x[places])
            offsets[places] = node.bias.numpy(force=True)[entries]
            if (is_infinite := node.bias == -math.inf).any():
                error = node.bias_error
                finite = replace(
                    node,
                    bias=node.bias.masked_fill(is_infinite, _LOWEST),
                    bias_error=None if error is None else error.masked_fill(is_infinite, 0),
                )
                x[places] = builder.append(finite, (node.size,))[entries]
    return x, offsets


def masked_softmax(builder: Builder, x: Symbols, dim: int, is_safe: bool) -> Symbols:
    """With `is_safe`, a row that is all −∞ gives zeros. Otherwise it is undefined."""
    groups = grouped(x, dim)
    length = groups.shape[-1]
    scores, offsets = _offsets(builder, groups.reshape(-1, length))
    is_present = offsets != -math.inf
    is_open = is_present & ~(offsets < offsets.max(-1, keepdims=True) - _MASKED_FROM)
    if is_open.all() or not x.ndim:
        return _softmax(builder, x, dim, is_log=False)
    if not is_safe and not is_present.any(-1).all():
        raise Refusal("a mask hides a whole row, which gives NaN", "Leave one entry of it open.")
    rows, best = np.arange(len(scores))[:, None], offsets.argmax(-1)[:, None]
    # exp(x_j − x_i) overflows for a masked x_i. So its weight is that of the least masked score,
    # times their ratio. To save room, so are all weights of a long row.
    is_direct = (is_open & (length <= _PAIRWISE)) | (np.arange(length) == best)
    weights = np.zeros(scores.shape, np.int64)
    weights[is_direct] = _weights(builder, scores, is_present, is_direct)
    if (is_derived := is_present & ~is_direct).any():
        top, top_weight = (broadcast(each[rows, best], scores.shape) for each in (scores, weights))
        ratios = builder.function(subtract(builder, scores[is_derived], top[is_derived]), "exp")
        weights[is_derived] = builder.product(ratios, top_weight[is_derived])
    if (is_empty_row := is_direct & ~is_present).any():
        weights[is_empty_row] = scale(builder, weights[is_empty_row], 0.0)
    return np.moveaxis(weights.reshape(groups.shape), -1, dim)


def _weights(
    builder: Builder, scores: Symbols, is_present: NDArray[np.bool_], wanted: NDArray[np.bool_]
) -> Symbols:
    """1 / (1 + Σ exp(x_j − x_i)) for each wanted x_i, over the other present x_j of its row."""
    (rows, places), length = wanted.nonzero(), scores.shape[-1]
    builder.require_room(len(rows) * length)
    sums, others = (is_present[rows] & (np.arange(length) != places[:, None])).nonzero()
    # The absent scores have the weight 0, so that the row is undefined if one of them is.
    hidden = builder.linear(
        (len(scores),), Part(scores[~is_present], 0.0, (~is_present).nonzero()[0])
    )
    parts = [Part(hidden[rows]), Part(scores[wanted], 0.0)]
    if sums.size:
        differences = subtract(builder, scores[rows[sums], others], scores[wanted][sums])
        parts.append(Part(builder.function(differences, "exp"), rows=sums))
    totals = builder.linear(rows.shape, *parts, bias=Constant(builder.constant(1)))
    return builder.function(totals, "reciprocal")


def _cross_entropy(
    builder: Builder,
    logits: Operand,
    target: Operand,
    weight: Operand | None = None,
    positive_weight: Operand | None = None,
    reduction: int = 1,
) -> Symbols:
    """p · y · softplus(−x) + (1 − y) · softplus(x), with softplus(x) = x + softplus(−x)."""
    x = builder.symbols(logits)
    of_positive = builder.function(scale(builder, x, -1), "softplus")
    loss = add(builder, of_positive, subtract(builder, x, multiply(builder, x, target)))
    if positive_weight is not None:
        positive = multiply(builder, of_positive, target)
        weighted = multiply(builder, positive, positive_weight)
        loss = weighted_sum(builder, (loss, 1), (weighted, 1), (positive, -1))
    loss = loss if weight is None else multiply(builder, loss, weight)
    return loss if reduction == 0 else (mean, total)[reduction - 1](builder, loss.ravel())


RULES: Rules = {
    "_softmax": lambda b, x, dim, half_to_float: masked_softmax(b, x, dim, is_safe=False),
    "_safe_softmax": lambda b, x, dim, *dtype: masked_softmax(b, x, dim, is_safe=True),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "_log_softmax": lambda b, x, dim, half_to_float: _softmax(b, x, dim, is_log=True),
}
