"""Rules for attention.

While a model is recorded, torch's transformer layers come to these. Only in TorchScript do they
keep to their fast paths, which are single operations.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchnodev.graph.builder import Builder, Symbols
from torchnodev.graph.constants import rounded
from torchnodev.graph.operations.arithmetic import Rules, add, scale
from torchnodev.graph.operations.layers import Array, bmm
from torchnodev.graph.operations.normalisation import layer_norm
from torchnodev.graph.operations.reductions import grouped, mean
from torchnodev.graph.operations.softmax import masked_softmax


def _matmul(builder: Builder, left: Array, right: Array) -> Symbols:
    if not isinstance(right, np.ndarray):
        left = builder.symbols(left)
    flat = (factor.reshape(-1, *factor.shape[-2:]) for factor in (left, right))
    return bmm(builder, *flat).reshape(*left.shape[:-1], right.shape[-1])


def _scores(builder: Builder, query: Array, key: Array, factor: float | None) -> Symbols:
    # A root and a quotient, each allowed a whole unit in the last place.
    weight = rounded(builder.constant(query.shape[-1]).rsqrt(), 4) if factor is None else factor
    return scale(builder, _matmul(builder, query, key.swapaxes(-1, -2)), weight)


def _masked(builder: Builder, scores: Symbols, mask: NDArray[np.bool_]) -> Symbols:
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
        scores = _masked(builder, scores, np.triu(np.ones(scores.shape[-2:], np.bool_), 1))
    return _matmul(builder, masked_softmax(builder, scores, -1, is_safe=True), value)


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
        scores = _masked(builder, scores, is_hidden[:, None, None] if mask_type == 1 else is_hidden)
    attention = masked_softmax(builder, scores, -1, is_safe=False)
    joined = _matmul(builder, attention, value).swapaxes(1, 2).reshape(batch, length, features)
    attention = mean(builder, grouped(attention, 1)) if average_weights else attention
    return _linear(builder, joined, out_weight, out_bias), attention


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


RULES: Rules = {
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_native_multi_head_attention": _multi_head_attention,
    "_transformer_encoder_layer_fwd": _encoder_layer,
    "_nested_tensor_from_mask_left_aligned": _is_left_aligned,
}
