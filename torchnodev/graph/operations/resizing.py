"""Rules for resizing. The entries that it picks and their weights are read off torch itself."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma
from torchnodev.graph.builder import Builder, Part, Symbols
from torchnodev.graph.constants import Constant
from torchnodev.graph.operations.arithmetic import Given, Rules

_NEAREST = [
    f"{name}{axes}d"
    for name in ("upsample_nearest", "_upsample_nearest_exact")
    for axes in (1, 2, 3)
]
_WEIGHTED = (
    *("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d", "upsample_bicubic2d"),
    *("_upsample_bilinear2d_aa", "_upsample_bicubic2d_aa", "_upsample_lanczos2d_aa"),
)
# Weights of the two dtypes that differ by less are the same, but for float32's usual rounding.
_SAME_WEIGHT = 2.0**-21


def _nearest(
    name: str,
    builder: Builder,
    x: Symbols,
    size: Sequence[int],
    *scales: float | None,
    given: Given,
) -> Symbols:
    """The nearest entries, as torch picks them from the real tensor.

    It rounds their indices in a precision that depends on the dtype, the strides and the device.
    """
    like = given[0]
    builder.require_room(math.prod((*x.shape[:2], *size)))
    extent = 1 + sum((n - 1) * step for n, step in zip(like.shape, like.stride(), strict=True))
    builder.require_room(extent)  # So float32 holds every place exactly.
    places = torch.arange(extent, device=like.device)
    resize, layout = getattr(torch.ops.aten, name), (like.shape, like.stride())
    picks = {
        dtype: resize(places.to(dtype).as_strided(*layout), size, *scales).long()
        for dtype in (torch.float32, torch.float64)
    }
    if not torch.equal(*picks.values()):
        builder.deciding_dtypes.append(like.dtype)
    symbols = np.zeros(extent, np.int64)
    symbols[places.as_strided(*layout).numpy(force=True)] = x
    return symbols[picks[like.dtype].numpy(force=True)]


def _weighted(
    name: str,
    builder: Builder,
    x: Symbols,
    size: Sequence[int],
    align_corners: bool,
    *scales: float | None,
    given: Given,
) -> Symbols:
    """A weighted sum along one axis after the other, with the weights of the tensor's dtype."""
    axes, like = len(size), given[0]
    scales += (None,) * (axes - len(scales))

    def response(axis: int, impulses: Tensor) -> Tensor:
        """What torch makes of each row along the axis: a matrix of (new, old) entries.

        The other axes are short, and nothing changes along them. Torch has shortcuts for an axis of
        length 1 and for one whose length stays, so both of these traits are kept.
        """
        shape = [min(length, 2) for length in x.shape[2:]]
        new = [short + (a != b) for short, a, b in zip(shape, x.shape[2:], size, strict=True)]
        factors: list[float | None] = [1.0] * axes
        shape[axis], new[axis], factors[axis] = len(impulses), size[axis], scales[axis]
        first: list[int | slice] = [0] * axes
        first[axis] = slice(None)
        images = impulses.view(len(impulses), *[1] * axis, -1, *[1] * (axes - axis - 1))
        images = images.expand(-1, *shape).contiguous()
        resize = getattr(torch.ops.aten, name)
        return resize(images[None], new, align_corners, *factors)[0, :, *first].T.double()

    for axis in reversed(range(axes)):
        old, new = x.shape[2 + axis], size[axis]
        builder.require_room(old * max(old, new))
        ones = torch.eye(old, dtype=torch.float64, device=like.device)
        weights = {
            dtype: response(axis, ones.to(dtype)) for dtype in (torch.float32, torch.float64)
        }
        if (weights[torch.float32] - weights[torch.float64]).abs().max() > _SAME_WEIGHT:
            builder.deciding_dtypes.append(like.dtype)
        # NaN marks all that a result reads, even with the weight 0.
        is_read = response(axis, ones.masked_fill(ones > 0, math.nan).to(like.dtype)).isnan()
        x = _along(builder, x, 2 + axis, builder.constant(weights[like.dtype]), is_read)
    return x


def _along(builder: Builder, x: Symbols, axis: int, matrix: Tensor, is_read: Tensor) -> Symbols:
    x = np.moveaxis(x, axis, -1)
    shape = *x.shape[:-1], len(matrix)
    new, old = is_read.numpy(force=True).nonzero()
    builder.require_room(math.prod(x.shape[:-1]) * len(new))
    rows = np.arange(math.prod(shape)).reshape(shape)[..., new]
    # In reading a weight off, torch has summed it with others at a border and along the other axes.
    # That is fewer than 16 roundings, of terms whose magnitudes sum to less than 2.
    weight = Constant(matrix[new, old], builder.constant(gamma(32)))
    return np.moveaxis(builder.linear(shape, Part(x[..., old], weight, rows)), -1, axis)


RULES: Rules = {
    **{name: partial(_nearest, name) for name in _NEAREST},
    **{name: partial(_weighted, name) for name in _WEIGHTED},
}
