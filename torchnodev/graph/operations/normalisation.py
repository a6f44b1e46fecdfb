"""Rules for batch, layer and group norm."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchnodev.arithmetic.rounding import exact
from torchnodev.graph.builder import Builder, Symbols
from torchnodev.graph.constants import Constant, enclosing, rounded
from torchnodev.graph.operations.arithmetic import (
    Rules,
    add,
    broadcast,
    multiply,
    power,
    scale,
    subtract,
)
from torchnodev.graph.operations.layers import Array
from torchnodev.graph.operations.reductions import centred, mean, total
from torchnodev.graph.refusals import Refusal


def _batch_norm(
    builder: Builder,
    x: Array,
    weight: Array | None,
    bias: Array | None,
    running_mean: Array | None,
    running_variance: Array | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Symbols:
    if training or running_mean is None or running_variance is None:
        raise Refusal(
            "a batch norm uses the statistics of the batch",
            "Put it in eval mode, with track_running_stats=True.",
        )

    def by_channel(values: Array | float) -> Tensor:
        return builder.constant(values).reshape(-1, *[1] * (x.ndim - 2))

    # A sum, a root and a quotient, each allowed a whole unit in the last place.
    gain = by_channel(1.0 if weight is None else weight)
    factor = rounded(gain / (by_channel(running_variance) + eps).sqrt(), 6)
    offset = exact(by_channel(0.0 if bias is None else bias))
    shift = offset.plus(factor.ball().times(exact(-by_channel(running_mean))))
    return scale(builder, builder.symbols(x), factor, enclosing(shift))


def _batch_norm_backward(
    builder: Builder,
    gradient: Array,
    x: Array,
    weight: Array | None,
    running_mean: Array | None,
    running_variance: Array | None,
    saved_mean: Array | None,
    saved_gain: Array | None,
    training: bool,
    eps: float,
    wanted: Sequence[bool],
) -> tuple[Symbols]:
    """The gradient by x. Those by the weight and the bias are not followed."""
    zero = None if running_mean is None else builder.constant(0.0)
    return (_batch_norm(builder, gradient, weight, None, zero, running_variance, training, 0, eps),)


def _standardised(
    builder: Builder, groups: Symbols, eps: float
) -> tuple[Symbols, Symbols, Symbols]:
    """The standardised groups, and their means and gains, which keep a last axis of length 1.

    Of m deviations that sum to 0, none has a square above m − 1 times their mean square.
    """
    means = mean(builder, groups)[..., None]
    deviations = subtract(builder, groups, means)
    variance = mean(builder, power(builder, deviations, 2), Constant(builder.constant(eps)))
    gains = builder.function(variance, "power", -0.5, floor=eps)[..., None]
    # Without a positive eps the result may be undefined, or larger.
    limit = math.nextafter(math.sqrt(max(groups.shape[-1] - 1, 0)), math.inf) if eps > 0 else None
    return builder.product(deviations, broadcast(gains, deviations.shape), limit), means, gains


def _rescaled(builder: Builder, x: Symbols, weight: Array | None, bias: Array | None) -> Symbols:
    if isinstance(weight, Tensor) and isinstance(bias, Tensor):
        constants = Constant(builder.constant(weight)), Constant(builder.constant(bias))
        return scale(builder, x, *constants)
    x = x if weight is None else multiply(builder, x, weight)
    return x if bias is None else add(builder, x, bias)


def layer_norm(
    builder: Builder,
    x: Array,
    shape: Sequence[int],
    weight: Array | None,
    bias: Array | None,
    eps: float,
) -> tuple[Symbols, ...]:
    outer = x.shape[: x.ndim - len(shape)]
    standard, *statistics = _standardised(builder, builder.symbols(x).reshape(*outer, -1), eps)
    result = _rescaled(builder, standard.reshape(x.shape), weight, bias)
    return result, *(each.reshape(*outer, *[1] * len(shape)) for each in statistics)


def _group_norm(
    builder: Builder,
    x: Array,
    weight: Array | None,
    bias: Array | None,
    images: int,
    channels: int,
    extent: int,
    groups: int,
    eps: float,
) -> tuple[Symbols, ...]:
    grouped = builder.symbols(x).reshape(images, groups, -1)
    standard, means, gains = _standardised(builder, grouped, eps)
    weight, bias = (None if value is None else value[:, None] for value in (weight, bias))
    result = _rescaled(builder, standard.reshape(images, channels, extent), weight, bias)
    return result.reshape(x.shape), means[..., 0], gains[..., 0]


def _norm_backward(
    builder: Builder, gradient: Array, x: Array, means: Array, gains: Array, weight: Array | None
) -> tuple[Symbols, Symbols, Symbols]:
    """The gradient by x, and the terms of those by the weight and the bias, all in x's shape."""
    shape = math.prod(means.shape), -1
    gradient, means, gains = builder.symbols(gradient), means.reshape(shape), gains.reshape(shape)
    deviations = subtract(builder, builder.symbols(x).reshape(shape), means)
    standard = multiply(builder, deviations, gains)
    scaled = _rescaled(builder, gradient, weight, None).reshape(shape)
    along = multiply(builder, standard, mean(builder, builder.product(scaled, standard))[:, None])
    by_x = multiply(builder, subtract(builder, centred(builder, scaled), along), gains)
    return by_x.reshape(x.shape), builder.product(gradient, standard.reshape(x.shape)), gradient


def _layer_norm_backward(
    builder: Builder,
    gradient: Array,
    x: Array,
    shape: Sequence[int],
    means: Array,
    gains: Array,
    weight: Array | None,
    *unused: Any,
) -> tuple[Symbols, ...]:
    by_x, *terms = _norm_backward(builder, gradient, x, means, gains, weight)
    return by_x, *(total(builder, np.moveaxis(each.reshape(-1, *shape), 0, -1)) for each in terms)


def _group_norm_backward(
    builder: Builder,
    gradient: Array,
    x: Array,
    means: Array,
    gains: Array,
    weight: Array | None,
    *unused: Any,
) -> tuple[Symbols, ...]:
    weight = None if weight is None else weight.reshape(-1, *[1] * (x.ndim - 2))
    by_x, *terms = _norm_backward(builder, gradient, x, means, gains, weight)
    return by_x, *(total(builder, each.swapaxes(0, 1).reshape(x.shape[1], -1)) for each in terms)


RULES: Rules = {
    "native_batch_norm": _batch_norm,
    "cudnn_batch_norm": _batch_norm,
    "native_layer_norm": layer_norm,
    "native_group_norm": _group_norm,
    "native_batch_norm_backward": _batch_norm_backward,
    "native_layer_norm_backward": _layer_norm_backward,
    "native_group_norm_backward": _group_norm_backward,
}
