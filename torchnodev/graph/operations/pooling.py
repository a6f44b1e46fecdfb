"""Rules for average and max pooling, over fixed or adaptive windows."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchnodev.graph.builder import Builder, Part, Symbols
from torchnodev.graph.constants import reciprocal
from torchnodev.graph.operations.arithmetic import Rules
from torchnodev.graph.operations.layers import per_axis
from torchnodev.graph.operations.reductions import largest

# For one axis, the places in each window. Those outside the axis are padding.
Windows = list[range]
Sizes = Sequence[int] | int


def _sliding(
    shape: Sequence[int], kernel: Sizes, stride: Sizes, padding: Sizes, dilation: Sizes, ceil: bool
) -> list[Windows]:
    settings = (per_axis(value, len(shape)) for value in (kernel, stride or kernel, padding))
    windows = []
    for size, width, step, margin, gap in zip(
        shape, *settings, per_axis(dilation, len(shape)), strict=True
    ):
        span = gap * (width - 1) + 1
        count = (size + 2 * margin - span + (step - 1 if ceil else 0)) // step + 1
        # No window starts in the padding at the end, and none reaches beyond it.
        starts = range(-margin, min(count * step - margin, size), step)
        windows.append([range(start, min(start + span, size + margin), gap) for start in starts])
    return windows


def _adaptive(shape: Sequence[int], counts: Sizes) -> list[Windows]:
    return [
        [range(index * size // count, -(-(index + 1) * size // count)) for index in range(count)]
        for size, count in zip(shape, per_axis(counts, len(shape)), strict=True)
    ]


def _contents(
    builder: Builder, x: Symbols, windows: list[Windows]
) -> tuple[Symbols, NDArray[np.bool_]]:
    """Each window's symbols along a new last axis, and which of them are no padding."""
    axes = len(windows)
    widths = [max(map(len, along)) for along in windows]
    counts = [len(along) for along in windows]
    builder.require_room(math.prod((*x.shape[:-axes], *counts, *widths)))
    indices, is_real = [], np.ones([1] * 2 * axes, np.bool_)
    for axis, (along, size, width) in enumerate(zip(windows, x.shape[-axes:], widths, strict=True)):
        inside = [[place for place in window if 0 <= place < size] for window in along]
        shape = [1] * 2 * axes
        shape[axis], shape[axes + axis] = len(along), width
        # Padding repeats an entry of the window, which leaves its maximum as it is.
        padded = [places + places[:1] * (width - len(places)) for places in inside]
        indices.append(np.array(padded).reshape(shape))
        lengths = np.array([len(places) for places in inside])
        is_real = is_real & (np.arange(width) < lengths[:, None]).reshape(shape)
    symbols = x[(..., *indices)].reshape(*x.shape[:-axes], *counts, -1)  # type: ignore[arg-type]
    return symbols, is_real.reshape(*counts, -1)


def _average(
    builder: Builder, x: Symbols, windows: list[Windows], divisors: NDArray[Any] | int | None = None
) -> Symbols:
    symbols, is_real = _contents(builder, x, windows)
    shape = symbols.shape[:-1]
    divisors = np.broadcast_to(is_real.sum(-1) if divisors is None else divisors, shape).ravel()
    is_real = np.broadcast_to(is_real, symbols.shape)
    rows = np.flatnonzero(is_real) // symbols.shape[-1]
    shares = reciprocal(builder.constant(torch.from_numpy(divisors[rows])))
    return builder.linear(shape, Part(symbols[is_real], shares, rows))


def _average_pool(
    axes: int,
    builder: Builder,
    x: Symbols,
    kernel: Sizes,
    stride: Sizes = (),
    padding: Sizes = 0,
    ceil: bool = False,
    count_padding: bool = True,
    divisor: int | None = None,
) -> Symbols:
    windows = _sliding(x.shape[-axes:], kernel, stride, padding, 1, ceil)
    if divisor is None and count_padding:
        lengths = np.ix_(*([len(window) for window in along] for along in windows))
        return _average(builder, x, windows, np.prod(np.broadcast_arrays(*lengths), axis=0))
    return _average(builder, x, windows, divisor)


def _max_pool(
    axes: int,
    builder: Builder,
    x: Symbols,
    kernel: Sizes,
    stride: Sizes = (),
    padding: Sizes = 0,
    dilation: Sizes = 1,
    ceil: bool = False,
) -> Symbols:
    windows = _sliding(x.shape[-axes:], kernel, stride, padding, dilation, ceil)
    return largest(builder, _contents(builder, x, windows)[0])


def _adaptive_average_pool(axes: int, builder: Builder, x: Symbols, counts: Sizes) -> Symbols:
    return _average(builder, x, _adaptive(x.shape[-axes:], counts))


def _adaptive_max_pool(axes: int, builder: Builder, x: Symbols, counts: Sizes) -> Symbols:
    return largest(builder, _contents(builder, x, _adaptive(x.shape[-axes:], counts))[0])


# Torch pools one axis as two, of which one has the length 1.
RULES: Rules = {
    name.format(axes): partial(rule, axes)
    for name, rule in (
        ("avg_pool{}d", _average_pool),
        ("max_pool{}d_with_indices", _max_pool),
        ("_adaptive_avg_pool{}d", _adaptive_average_pool),
        ("adaptive_max_pool{}d", _adaptive_max_pool),
    )
    for axes in (2, 3)
}
