"""Rules for matrix products and convolutions."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchnodev.arithmetic.linear import Convolution, Dense
from torchnodev.graph.builder import Builder, Operand, Part, Symbols
from torchnodev.graph.constants import Constant
from torchnodev.graph.operations.arithmetic import Rules, add, broadcast, weighted_sum
from torchnodev.graph.refusals import Refusal

Array = Symbols | Tensor


def per_axis(values: Sequence[int] | int, axes: int) -> tuple[int, ...]:
    """Torch lets one number stand for all axes."""
    values = (values,) if isinstance(values, int) else tuple(values)
    return values * axes if len(values) == 1 else values


def _mm(builder: Builder, left: Array, right: Array, bias: Tensor | None = None) -> Symbols:
    """`bias` is float64, and only for a constant `right`."""
    rows, columns = left.shape[0], right.shape[1]
    if isinstance(right, Tensor):
        matrix = Dense(builder.weight(right.T), rows)
        return builder.mapped((rows, columns), matrix, builder.symbols(left), bias)
    if isinstance(left, Tensor):
        return builder.mapped((columns, rows), Dense(builder.weight(left), columns), right.T).T
    return bmm(builder, left[None], right[None])[0]


def bmm(builder: Builder, left: Array, right: Array) -> Symbols:
    (batch, rows, inner), columns = left.shape, right.shape[2]
    shape = batch, rows, columns
    if isinstance(right, Tensor) and (batch == 1 or right.stride(0) == 0):
        return _mm(builder, left.reshape(-1, inner), right[0]).reshape(shape)
    if isinstance(left, Tensor) and (batch == 1 or left.stride(0) == 0):
        stacked = _mm(builder, right.swapaxes(1, 2).reshape(-1, inner), left[0].T)
        return stacked.reshape(batch, columns, rows).swapaxes(1, 2)
    builder.require_room(batch * rows * columns * inner)
    first, second = left[:, :, None, :], right.swapaxes(1, 2)[:, None, :, :]
    if isinstance(first, Tensor):
        first, second = second, first
    factors = broadcast(builder.symbols(first), (*shape, inner))
    if isinstance(second, Tensor):
        return builder.linear(shape, Part(factors, Constant(builder.constant(second))))
    return builder.linear(shape, Part(builder.product(factors, broadcast(second, factors.shape))))


def _mv(builder: Builder, matrix: Array, vector: Array) -> Symbols:
    return _mm(builder, matrix, vector[:, None])[:, 0]


def _plus_product(product: Callable[[Builder, Array, Array], Symbols]) -> Callable[..., Symbols]:
    """The rule for beta · bias + alpha · product(left, right)."""

    def rule(
        builder: Builder, bias: Array, left: Array, right: Array, beta: float = 1, alpha: float = 1
    ) -> Symbols:
        is_layer = product is _mm and isinstance(right, Tensor) and isinstance(bias, Tensor)
        if is_layer and alpha == beta == 1:
            return _mm(builder, left, right, builder.constant(bias))
        # With beta = 0 torch ignores the bias, even if it is NaN.
        offset = [(bias, beta)] if beta != 0 else []
        return weighted_sum(builder, (product(builder, left, right), alpha), *offset)

    return rule


def _convolution(
    builder: Builder,
    x: Array,
    weight: Array,
    bias: Array | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Symbols:
    if not isinstance(weight, Tensor):
        raise Refusal(
            "a convolution's kernel depends on the input or on t",
            "Convolve with constant kernels, and weight their results.",
        )
    axes = x.ndim - 2
    geometry = per_axis(stride, axes), per_axis(padding, axes), per_axis(dilation, axes)
    extent = []
    for size, kernel, step, margin, gap, extra in zip(
        x.shape[2:], weight.shape[2:], *geometry, per_axis(output_padding, axes), strict=True
    ):
        span = gap * (kernel - 1) + 1
        if transposed:
            extent.append((size - 1) * step + span - 2 * margin + extra)
        else:
            extent.append((size + 2 * margin - span) // step + 1)
    shape = x.shape[0], weight.shape[1] * groups if transposed else weight.shape[0], *extent
    linear = Convolution(
        builder.weight(weight), tuple(x.shape), shape, *geometry, groups, transposed
    )
    offset: Operand | None = None if bias is None else bias.reshape(-1, *[1] * axes)
    if isinstance(offset, np.ndarray):
        return add(builder, builder.mapped(shape, linear, builder.symbols(x)), offset)
    offset = None if offset is None else builder.constant(offset)
    return builder.mapped(shape, linear, builder.symbols(x), offset)


def _convolution_backward(
    builder: Builder,
    gradient: Array,
    x: Array,
    weight: Array,
    bias_shape: Sequence[int] | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
    wanted: Sequence[bool],
) -> tuple[Symbols]:
    """The gradient by x. Those by the kernel and the bias are not followed."""
    axes = x.ndim - 2
    geometry = per_axis(stride, axes), per_axis(padding, axes), per_axis(dilation, axes)
    shapes = tuple(x.shape), tuple(gradient.shape)
    forward = Convolution(builder.weight(weight), *shapes, *geometry, groups, transposed)
    return (builder.mapped(shapes[0], forward.transposed(), builder.symbols(gradient)),)


RULES: Rules = {
    "mm": _mm,
    "bmm": bmm,
    "mv": _mv,
    "dot": lambda b, left, right: _mv(b, left[None], right).reshape(()),
    "addmm": _plus_product(_mm),
    "_sparse_addmm": _plus_product(_mm),
    "addmv": _plus_product(_mv),
    "baddbmm": _plus_product(bmm),
    "convolution": _convolution,
    "convolution_backward": _convolution_backward,
}
