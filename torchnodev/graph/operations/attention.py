"""Rules for attention, and for a softmax of scores that a constant mask has lowered.

While a model is recorded, torch's transformer layers come to these. Only in TorchScript do they
keep to their fast paths, which are single operations.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchnodev.graph.builder import Builder, Part, Symbols, is_from, nodes_of
from torchnodev.graph.constants import Constant, rounded
from torchnodev.graph.nodes import Affine
from torchnodev.graph.operations.arithmetic import add, scale, spread, subtract
from torchnodev.graph.operations.layers import Array, bmm
from torchnodev.graph.operations.normalisation import layer_norm
from torchnodev.graph.operations.reductions import PAIRWISE_SOFTMAX, grouped, mean, softmax
from torchnodev.graph.refusals import Refusal

# A score counts as masked if a constant puts it this far below another. Either way is exact.
_MASKED_FROM = 5000.0
# It stands for −∞ in the score of an entry that then gets the weight 0.
_LOWEST = -(2.0**100)


def _offsets(builder: Builder, x: Symbols) -> tuple[Symbols, NDArray[np.float64]]:
    """The scores with no −∞ in their nodes, and the constant that was last added to each."""
    x, offsets = x.copy(), np.zeros(x.shape)
    for index in nodes_of(x):
        node = builder.nodes[index]
        if isinstance(node, Affine) and node.bias is not None:
            places = is_from(x, [index])
            entries = x[places] - builder.entries(index)[0]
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


def _masked_softmax(builder: Builder, x: Symbols, dim: int, is_safe: bool) -> Symbols:
    """With `is_safe`, a row that is all −∞ gives zeros. Otherwise it is undefined."""
    groups = grouped(x, dim)
    length = groups.shape[-1]
    scores, offsets = _offsets(builder, groups.reshape(-1, length))
    is_present = offsets != -math.inf
    is_open = is_present & ~(offsets < offsets.max(-1, keepdims=True) - _MASKED_FROM)
    if is_open.all() or not x.ndim:
        return softmax(builder, x, dim, is_log=False)
    if not is_safe and not is_present.any(-1).all():
        raise Refusal("a mask hides a whole row, which gives NaN", "Leave one entry of it open.")
    rows, best = np.arange(len(scores))[:, None], offsets.argmax(-1)[:, None]
    # A masked score has no odds against the others that a float could hold. Its share is that of
    # the best one, times their ratio. To save room, so are all shares of a long row.
    is_direct = (is_open & (length <= PAIRWISE_SOFTMAX)) | (np.arange(length) == best)
    shares = np.zeros(scores.shape, np.int64)
    shares[is_direct] = _shares(builder, scores, is_present, is_direct)
    if (is_derived := is_present & ~is_direct).any():
        top, share = (spread(each[rows, best], scores.shape) for each in (scores, shares))
        ratios = builder.function(subtract(builder, scores[is_derived], top[is_derived]), "exp")
        shares[is_derived] = builder.product(ratios, share[is_derived])
    if (is_void := is_direct & ~is_present).any():
        shares[is_void] = scale(builder, shares[is_void], 0.0)
    return np.moveaxis(shares.reshape(groups.shape), -1, dim)


def _shares(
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
        leads = subtract(builder, scores[rows[sums], others], scores[wanted][sums])
        parts.append(Part(builder.function(leads, "exp"), rows=sums))
    totals = builder.linear(rows.shape, *parts, bias=Constant(builder.constant(1)))
    return builder.function(totals, "reciprocal")


def _matmul(builder: Builder, left: Array, right: Array) -> Symbols:
    if not isinstance(right, np.ndarray):
        left = builder.symbols(left)
    flat = (factor.reshape(-1, *factor.shape[-2:]) for factor in (left, right))
    return bmm(builder, *flat).reshape(*left.shape[:-1], right.shape[-1])


def _scores(builder: Builder, query: Array, key: Array, factor: float | None) -> Symbols:
    weight = rounded(builder.constant(query.shape[-1]).rsqrt(), 4) if factor is None else factor
    return scale(builder, _matmul(builder, query, key.swapaxes(-1, -2)), weight)


def _hidden(builder: Builder, scores: Symbols, mask: NDArray[np.bool_]) -> Symbols:
    scores, mask = scores.copy(), np.broadcast_to(mask, scores.shape)
    if mask.any():
        scores[mask] = add(builder, scores[mask], -math.inf)
    return scores


def _attention(
    builder: Builder,
    query: Array,
    key: Array,
    value: Array,
    dropout: float = 0.0,
    is_causal: bool = False,
    *,
    attn_mask: Array | None = None,
    **options: float | None,
) -> Symbols:
    """The arguments have the shape (batch, heads, length, features). Dropout has been refused."""
    # Several heads of queries may share one of keys and values.
    heads = np.arange(query.shape[1]) // (query.shape[1] // key.shape[1])
    key, value = key[:, heads.tolist()], value[:, heads.tolist()]
    scores = _scores(builder, query, key, options.get("scale"))
    if attn_mask is not None:
        scores = add(builder, scores, attn_mask)
    if is_causal:
        scores = _hidden(builder, scores, np.triu(np.ones(scores.shape[-2:], np.bool_), 1))
    return _matmul(builder, _masked_softmax(builder, scores, -1, is_safe=True), value)


def _linear(builder: Builder, x: Array, weight: Array, bias: Array) -> Symbols:
    rows = builder.symbols(x).reshape(1, -1, x.shape[-1])
    return add(builder, bmm(builder, rows, weight.T[None]), bias).reshape(*x.shape[:-1], -1)


def _multi_head_attention(
    builder: Builder,
    query: Array,
    key: Array,
    value: Array,
    features: int,
    heads: int,
    in_weight: Array,
    in_bias: Array,
    out_weight: Array,
    out_bias: Array,
    mask: Array | None = None,
    need_weights: bool = True,
    average_weights: bool = True,
    mask_type: int | None = None,
) -> tuple[Symbols, Symbols]:
    """The arguments have the shape (batch, length, features)."""
    batch, length, _ = query.shape
    weights, biases = in_weight.reshape(3, features, -1), in_bias.reshape(3, -1)
    query, key, value = (
        _linear(builder, x, weight, bias).reshape(batch, length, heads, -1).swapaxes(1, 2)
        for x, weight, bias in zip((query, key, value), weights, biases, strict=True)
    )
    scores = _scores(builder, query, key, None)
    if mask is not None:
        # Any entry but 0 hides its score. The type 1 is a mask of padding, of (batch, length).
        is_hidden = (builder.constant(mask) != 0).numpy(force=True)
        scores = _hidden(builder, scores, is_hidden[:, None, None] if mask_type == 1 else is_hidden)
    shares = _masked_softmax(builder, scores, -1, is_safe=False)
    joined = _matmul(builder, shares, value).swapaxes(1, 2).reshape(batch, length, features)
    shares = mean(builder, grouped(shares, 1)) if average_weights else shares
    return _linear(builder, joined, out_weight, out_bias), shares


def _encoder_layer(
    builder: Builder, x: Symbols, features: int, heads: int, *arguments: Any
) -> Symbols:
    projections, (use_gelu, norm_first, eps) = arguments[:4], arguments[4:7]
    norms, layers = (arguments[7:9], arguments[9:11]), (arguments[11:13], arguments[13:15])
    mask, mask_type = (*arguments[15:], None, None)[:2]

    def attend(y: Symbols) -> Symbols:
        settings: list[Any] = [features, heads, *projections, mask, False, False, mask_type]
        return _multi_head_attention(builder, y, y, y, *settings)[0]

    def feed_forward(y: Symbols) -> Symbols:
        inner = builder.function(_linear(builder, y, *layers[0]), "gelu" if use_gelu else "relu")
        return _linear(builder, inner, *layers[1])

    x = builder.symbols(x)
    for block, (weight, bias) in zip((attend, feed_forward), norms, strict=True):
        if norm_first:
            x = add(builder, x, block(layer_norm(builder, x, [features], weight, bias, eps)[0]))
        else:
            x = layer_norm(builder, add(builder, x, block(x)), [features], weight, bias, eps)[0]
    return x


def _is_left_aligned(builder: Builder, x: Array, mask: Array) -> None:
    """An encoder asks this of its padding mask. Of x, it reads only the shape."""
    builder.constant(mask)


RULES: dict[str, Callable[..., Any]] = {
    "_softmax": lambda b, x, dim, half_to_float: _masked_softmax(b, x, dim, is_safe=False),
    "_safe_softmax": lambda b, x, dim, dtype=None: _masked_softmax(b, x, dim, is_safe=True),
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_native_multi_head_attention": _multi_head_attention,
    "_transformer_encoder_layer_fwd": _encoder_layer,
    "_nested_tensor_from_mask_left_aligned": _is_left_aligned,
}
