"""ONNX's operators in torch.

A function takes the operator's inputs by position and its attributes by name. Later versions of
ONNX turned some attributes into inputs, and one parameter then serves for both. An attribute that
a function does not take is refused when the file is loaded.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchnodev.errors import UnsupportedModelError

Operator = Callable[..., Tensor | tuple[Tensor, ...]]
Integers = Tensor | Sequence[int]

# ONNX's codes of element types.
_FLOATS = (1, 10, 11, 16)
_OTHER_TYPES = {2: torch.uint8, 3: torch.int8, 6: torch.int32, 7: torch.int64, 9: torch.bool}


def _integers(values: Integers | None) -> list[int]:
    if values is None:
        return []
    return values.reshape(-1).tolist() if isinstance(values, Tensor) else list(values)


def _require(name: str, value: Any, *supported: Any) -> None:
    if value not in supported:
        listed = " or ".join(map(repr, supported))
        raise UnsupportedModelError(f"{name}={value!r} is not supported, only {listed}")


def _unary(function: Callable[[Tensor], Tensor]) -> Operator:
    return lambda x: function(x)


def _binary(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    def apply(a: Tensor, b: Tensor, broadcast: int = 0, axis: int | None = None) -> Tensor:
        if broadcast and axis is not None:  # Before version 7, b's axes start at `axis`.
            b = b.reshape(*b.shape, *[1] * (a.ndim - axis % a.ndim - b.ndim))
        return function(a, b)

    return apply


def _variadic(function: Callable[[Tensor, Tensor], Tensor]) -> Operator:
    return lambda *operands: reduce(function, operands)


def _divide(a: Tensor, b: Tensor) -> Tensor:
    return a / b if a.is_floating_point() else torch.div(a, b, rounding_mode="trunc")


def _clip(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    return x if min is None and max is None else torch.clamp(x, min, max)


def _hard_sigmoid(x: Tensor, alpha: float = 0.2, beta: float = 0.5) -> Tensor:
    return torch.clamp(alpha * x + beta, 0, 1)


def _selu(
    x: Tensor, alpha: float = 1.67326319217681884765625, gamma: float = 1.05070102214813232421875
) -> Tensor:
    return gamma * functional.elu(x, alpha)


def _gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 0,
) -> Tensor:
    """The standard wants matrices, but MATLAB's exporter leaves further axes of length 1 on `a`."""
    a, weight = a.mT if transA else a, b if transB else b.mT
    if alpha == beta == 1 and (c is None or c.shape == weight.shape[:1]):
        return functional.linear(a, weight, c)
    product = alpha * functional.linear(a, weight)
    return product if c is None else product + beta * c


def _pad(
    x: Tensor,
    pads: Integers,
    value: Tensor | float | None = None,
    axes: Integers | None = None,
    mode: str = "constant",
) -> Tensor:
    modes = {"constant": "constant", "reflect": "reflect", "edge": "replicate", "wrap": "circular"}
    _require("mode", mode, *modes)
    padded, ends = [axis % x.ndim for axis in _integers(axes)] or range(x.ndim), _integers(pads)
    pairs = {axis: ends[i :: len(padded)] for i, axis in enumerate(padded)}
    first = min((axis for axis, pair in pairs.items() if any(pair)), default=None)
    if first is None:
        return x
    # torch starts at the last axis, and its other modes want every axis after the channels'.
    axes_back = reversed(range(min(first, 2), x.ndim))
    amounts = [amount for axis in axes_back for amount in pairs.get(axis, (0, 0))]
    return functional.pad(
        x, amounts, modes[mode], value.item() if isinstance(value, Tensor) else value
    )


def _padding(
    x: Tensor,
    kernel: Sequence[int],
    strides: Sequence[int],
    dilations: Sequence[int],
    pads: Sequence[int] | None,
    auto_pad: str,
) -> tuple[list[int], list[int]]:
    """The padding before and after each axis that a window slides along."""
    _require("auto_pad", auto_pad, "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER")
    if not auto_pad.startswith("SAME"):
        pads = pads or [0] * 2 * len(kernel)
        return list(pads[: len(kernel)]), list(pads[len(kernel) :])
    totals = [
        max(0, (size - 1) // stride * stride + (width - 1) * dilation + 1 - size)
        for size, width, stride, dilation in zip(
            x.shape[2:], kernel, strides, dilations, strict=True
        )
    ]
    less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
    return (less, more) if auto_pad == "SAME_UPPER" else (more, less)


def _convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    auto_pad: str = "NOTSET",
    dilations: Sequence[int] | None = None,
    group: int = 1,
    kernel_shape: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    strides: Sequence[int] | None = None,
) -> Tensor:
    rank = weight.ndim - 2
    strides, dilations = strides or [1] * rank, dilations or [1] * rank
    before, after = _padding(x, weight.shape[2:], strides, dilations, pads, auto_pad)
    if before != after:
        x, before = _pad(x, [0, 0, *before, 0, 0, *after]), [0] * rank
    if x.shape[2:] == weight.shape[2:] and group == 1 and not any(before) and max(dilations) == 1:
        # Some exporters write dense layers so, and a convolution in float64 is far slower.
        dense = functional.linear(x.flatten(1), weight.flatten(1), bias)
        return dense.reshape(*dense.shape, *[1] * rank)
    return getattr(functional, f"conv{rank}d")(x, weight, bias, strides, before, dilations, group)


def _convolve_transposed(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    auto_pad: str = "NOTSET",
    dilations: Sequence[int] | None = None,
    group: int = 1,
    kernel_shape: Sequence[int] | None = None,
    output_padding: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    strides: Sequence[int] | None = None,
) -> Tensor:
    _require("auto_pad", auto_pad, "NOTSET", "VALID")
    rank = weight.ndim - 2
    pads = pads or [0] * 2 * rank
    _require("pads", list(pads), list(pads[:rank]) * 2)
    return getattr(functional, f"conv_transpose{rank}d")(
        x, weight, bias, strides or 1, pads[:rank], output_padding or 0, group, dilations or 1
    )


def _max_pool(
    x: Tensor,
    kernel_shape: Sequence[int],
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    dilations: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    storage_order: int = 0,
    strides: Sequence[int] | None = None,
) -> Tensor:
    rank = len(kernel_shape)
    strides, dilations = strides or [1] * rank, dilations or [1] * rank
    before, after = _padding(x, kernel_shape, strides, dilations, pads, auto_pad)
    if before != after:
        # A window that reaches past an edge holds that edge, so copies of it change no maximum.
        _require("with uneven pads, (ceil_mode, dilation)", (ceil_mode, max(dilations)), (0, 1))
        x, before = _pad(x, [0, 0, *before, 0, 0, *after], mode="edge"), [0] * rank
    pool = getattr(functional, f"max_pool{rank}d")
    return pool(x, kernel_shape, strides, before, dilations, bool(ceil_mode))


def _average_pool(
    x: Tensor,
    kernel_shape: Sequence[int],
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    dilations: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    strides: Sequence[int] | None = None,
) -> Tensor:
    ones = [1] * len(kernel_shape)
    _require("dilations", list(dilations or ones), ones)
    before, after = _padding(x, kernel_shape, strides or ones, ones, pads, auto_pad)
    pool = getattr(functional, f"avg_pool{len(ones)}d")
    if before == after:
        options = bool(ceil_mode), bool(count_include_pad)
        return pool(x, kernel_shape, strides or ones, before, *options)
    _require("with uneven pads, ceil_mode", ceil_mode, 0)

    def average(values: Tensor) -> Tensor:
        return pool(_pad(values, [0, 0, *before, 0, 0, *after]), kernel_shape, strides or ones)

    return average(x) if count_include_pad else average(x) / average(torch.ones_like(x))


def _batch_norm(
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    epsilon: float = 1e-5,
    momentum: float = 0.9,
    spatial: int = 1,
    is_test: int = 1,
    training_mode: int = 0,
) -> Tensor:
    _require("training_mode", training_mode, 0)
    _require("spatial", spatial, 1)
    return functional.batch_norm(x, mean.detach(), variance.detach(), scale, bias, eps=epsilon)


def _instance_norm(x: Tensor, scale: Tensor, bias: Tensor, epsilon: float = 1e-5) -> Tensor:
    return functional.group_norm(x, x.shape[1], scale, bias, epsilon)


def _layer_norm(
    x: Tensor,
    scale: Tensor,
    bias: Tensor | None = None,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> Tensor:
    scaled = functional.layer_norm(x, x.shape[axis:], eps=epsilon) * scale
    return scaled if bias is None else scaled + bias


def _dropout(
    x: Tensor, ratio: Any = None, training_mode: Any = False, seed: int = 0, is_test: int = 1
) -> Tensor:
    _require("training_mode", bool(training_mode), False)
    return x


def _reduction(function: Callable[..., Tensor]) -> Operator:
    def apply(
        x: Tensor, axes: Integers | None = None, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Tensor:
        _require("noop_with_empty_axes", noop_with_empty_axes and not _integers(axes), 0)
        return function(x, dim=_integers(axes) or list(range(x.ndim)), keepdim=bool(keepdims))

    return apply


def _flatten(x: Tensor, axis: int = 1) -> Tensor:
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def _reshape(x: Tensor, shape: Integers, allowzero: int = 0) -> Tensor:
    sizes = enumerate(_integers(shape))
    return x.reshape([size if size or allowzero else x.shape[axis] for axis, size in sizes])


def _squeeze(x: Tensor, axes: Integers | None = None) -> Tensor:
    return x.squeeze() if axes is None else x.squeeze(_integers(axes))


def _unsqueeze(x: Tensor, axes: Integers) -> Tensor:
    new = _integers(axes)
    return reduce(torch.unsqueeze, sorted(axis % (x.ndim + len(new)) for axis in new), x)


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    axis %= x.ndim
    taken = x.index_select(axis, indices.reshape(-1).long().to(x.device) % x.shape[axis])
    return taken.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


def _slice(
    x: Tensor,
    starts: Integers,
    ends: Integers,
    axes: Integers | None = None,
    steps: Integers | None = None,
) -> Tensor:
    firsts, lasts = _integers(starts), _integers(ends)
    along, strides = _integers(axes) or range(len(firsts)), _integers(steps) or [1] * len(firsts)
    for axis, first, last, stride in zip(along, firsts, lasts, strides, strict=True):
        size = x.shape[axis]
        kept = range(size)[max(first, -size) : last : stride]
        x = x.index_select(axis, torch.tensor(kept, dtype=torch.long, device=x.device))
    return x


def _split(
    x: Tensor, split: Integers | None = None, axis: int = 0, num_outputs: int = 1
) -> tuple[Tensor, ...]:
    return x.split(_integers(split) or math.ceil(x.shape[axis] / num_outputs), axis)


def _cast(x: Tensor, to: int, saturate: int = 1) -> Tensor:
    """A floating-point value keeps the module's precision, or `.double()` would not hold."""
    _require("to", to, *_FLOATS, *_OTHER_TYPES)
    if to in _FLOATS:
        return x if x.is_floating_point() else x.double()
    return x.to(_OTHER_TYPES[to])


def _constant_of_shape(shape: Tensor, value: Any = 0.0) -> Tensor:
    return torch.as_tensor(value).reshape(()).expand(_integers(shape))


def _over_last_axes(function: Callable[[Tensor, int], Tensor]) -> Operator:
    return lambda x, axis=1: function(_flatten(x, axis), 1).reshape(x.shape)


_UNARY: dict[str, Callable[[Tensor], Tensor]] = {
    "Abs": torch.abs,
    "Atan": torch.atan,
    "Cos": torch.cos,
    "Cosh": torch.cosh,
    "Erf": torch.erf,
    "Exp": torch.exp,
    "GlobalAveragePool": lambda x: x.mean(list(range(2, x.ndim)), keepdim=True),
    "GlobalMaxPool": lambda x: x.amax(list(range(2, x.ndim)), keepdim=True),
    "HardSwish": functional.hardswish,
    "Identity": lambda x: x,
    "Log": torch.log,
    "Mish": functional.mish,
    "Neg": torch.neg,
    "Reciprocal": torch.reciprocal,
    "Relu": torch.relu,
    "Sigmoid": torch.sigmoid,
    "Sin": torch.sin,
    "Sinh": torch.sinh,
    "Softsign": functional.softsign,
    "Sqrt": torch.sqrt,
    "Tan": torch.tan,
    "Tanh": torch.tanh,
}

OPERATORS: dict[str, Operator] = {name: _unary(function) for name, function in _UNARY.items()} | {
    "Add": _binary(operator.add),
    "AveragePool": _average_pool,
    "BatchNormalization": _batch_norm,
    "Cast": _cast,
    "Celu": lambda x, alpha=1.0: functional.celu(x, alpha),
    "Clip": _clip,
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "ConstantOfShape": _constant_of_shape,
    "Conv": _convolve,
    "ConvTranspose": _convolve_transposed,
    "Div": _binary(_divide),
    "Dropout": _dropout,
    "Elu": lambda x, alpha=1.0: functional.elu(x, alpha),
    "Expand": lambda x, shape: x.expand(torch.broadcast_shapes(x.shape, _integers(shape))),
    "Flatten": _flatten,
    "Gather": _gather,
    "Gelu": lambda x, approximate="none": functional.gelu(x, approximate=approximate),
    "Gemm": _gemm,
    "HardSigmoid": _hard_sigmoid,
    "InstanceNormalization": _instance_norm,
    "LayerNormalization": _layer_norm,
    "LeakyRelu": lambda x, alpha=0.01: functional.leaky_relu(x, alpha),
    "LogSoftmax": lambda x, axis=-1: torch.log_softmax(x, axis),
    "MatMul": _binary(operator.matmul),
    "Max": _variadic(torch.maximum),
    "MaxPool": _max_pool,
    "Min": _variadic(torch.minimum),
    "Mul": _binary(operator.mul),
    "PRelu": lambda x, slope: slope * x + (1 - slope) * torch.relu(x),
    "Pad": _pad,
    "Pow": _binary(operator.pow),
    "ReduceL2": _reduction(torch.linalg.vector_norm),
    "ReduceMax": _reduction(torch.amax),
    "ReduceMean": _reduction(torch.mean),
    "ReduceMin": _reduction(torch.amin),
    "ReduceSum": _reduction(torch.sum),
    "Reshape": _reshape,
    "Selu": _selu,
    "Shape": lambda x, start=0, end=None: torch.tensor(x.shape[start:end], dtype=torch.long),
    "Slice": _slice,
    "Softmax": lambda x, axis=-1: torch.softmax(x, axis),
    "Softplus": lambda x, beta=1.0, threshold=20.0: functional.softplus(x, beta, threshold),
    "Split": _split,
    "Squeeze": _squeeze,
    "Sub": _binary(operator.sub),
    "Sum": _variadic(operator.add),
    "Tile": lambda x, repeats: x.repeat(_integers(repeats)),
    "Transpose": lambda x, perm=None: x.permute(perm or list(reversed(range(x.ndim)))),
    "Unsqueeze": _unsqueeze,
}

# Operators that meant something else before a version of ONNX: that version, and what they meant.
_EARLIER: dict[str, tuple[int, Operator]] = {
    "Softmax": (13, _over_last_axes(torch.softmax)),
    "LogSoftmax": (13, _over_last_axes(torch.log_softmax)),
    "PRelu": (7, lambda x, slope: functional.prelu(x, slope.reshape(-1))),
}


def operator_of(name: str, version: int) -> Operator:
    changed, earlier = _EARLIER.get(name, (0, OPERATORS[name]))
    return earlier if version < changed else OPERATORS[name]
