"""Rules for batch, layer and group norm."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchnodev.arithmetic.rounding import exact
from torchnodev.graph.operations.arithmetic import add, multiply, power, scale
from torchnodev.graph.operations.layers import Array
from torchnodev.graph.operations.reductions import centred, mean
from torchnodev.graph.recording.builder import Builder, Symbols
from torchnodev.graph.recording.constants import Constant, enclosing, rounded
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


def _standardised(builder: Builder, groups: Symbols, eps: float) -> Symbols:
    """Of m deviations that sum to 0, none has a square above m − 1 times their mean square."""
    deviations = centred(builder, groups)
    variance = mean(builder, power(builder, deviations, 2), Constant(builder.constant(eps)))
    gains = builder.function(variance, "power", -0.5, floor=eps)[..., None]
    # Without a positive eps the result may be undefined, or larger.
    limit = math.nextafter(math.sqrt(max(groups.shape[-1] - 1, 0)), math.inf) if eps > 0 else None
    return builder.product(deviations, np.broadcast_to(gains, deviations.shape), limit)


def _rescaled(builder: Builder, x: Symbols, weight: Array | None, bias: Array | None) -> Symbols:
    if isinstance(weight, Tensor) and isinstance(bias, Tensor):
        constants = Constant(builder.constant(weight)), Constant(builder.constant(bias))
        return scale(builder, x, *constants)
    x = x if weight is None else multiply(builder, x, weight)
    return x if bias is None else add(builder, x, bias)


def _layer_norm(
    builder: Builder,
    x: Array,
    shape: Sequence[int],
    weight: Array | None,
    bias: Array | None,
    eps: float,
) -> Symbols:
    groups = builder.symbols(x).reshape(*x.shape[: x.ndim - len(shape)], -1)
    return _rescaled(builder, _standardised(builder, groups, eps).reshape(x.shape), weight, bias)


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
) -> Symbols:
    standard = _standardised(builder, builder.symbols(x).reshape(images, groups, -1), eps)
    weight, bias = (None if value is None else value[:, None] for value in (weight, bias))
    result = _rescaled(builder, standard.reshape(images, channels, extent), weight, bias)
    return result.reshape(x.shape)


RULES: dict[str, Callable[..., Any]] = {
    "native_batch_norm": _batch_norm,
    "cudnn_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
}
