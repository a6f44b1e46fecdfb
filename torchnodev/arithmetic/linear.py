"""Linear maps between flat vectors: dense, sparse and convolutional."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchnodev.arithmetic.rounding import Ball, is_rigorous, round_up, with_rounding


@dataclass(frozen=True, eq=False)
class LinearMap(ABC):
    """A map from (..., inputs) to (..., outputs), each of whose coefficients is a weight.

    The exact weights lie within `error` of `weight`; None means that they are exact.
    """

    weight: Tensor
    _: KW_ONLY
    error: Tensor | None = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs)."""

    @property
    @abstractmethod
    def fan_in(self) -> int:
        """A bound on the number of products that are summed into one output."""

    @abstractmethod
    def apply(self, weight: Tensor, values: Tensor) -> Tensor:
        """The map with other weights in the same places."""

    @abstractmethod
    def transposed(self) -> "LinearMap": ...

    def __call__(self, values: Tensor) -> Tensor:
        return self.apply(self.weight, values)

    def on_columns(self, values: Tensor) -> Tensor:
        """The map of each column of an (inputs, columns) matrix."""
        return self(values.T).T

    @cached_property
    def magnitude(self) -> Tensor:
        return self.weight.abs()

    def enclose(self, ball: Ball) -> Ball:
        """A ball round the exact image of a ball."""
        return Ball(self(ball.centre), self.deviation(ball.centre.abs(), ball.radius))

    def deviation(self, size: Tensor, radius: Tensor, additions: int = 0) -> Tensor:
        """How far the exact image of x + d can be from `self(x)`, if |x| ≤ size and |d| ≤ radius.

        It covers the rounding that `self(x)` causes in that many further `additions`.
        """
        if not is_rigorous(radius):
            return self.apply(self.magnitude, radius)
        spread = self.apply(self.magnitude, with_rounding(radius, size, self.fan_in + additions))
        if self.error is not None:
            spread = spread + self.apply(self.error, size + radius)
        return round_up(spread, self.fan_in + 4)

    def to(self, dtype: torch.dtype) -> Self:
        """The map in another dtype, for training. The cast's rounding is not enclosed."""
        error = None if self.error is None else self.error.to(dtype)
        return replace(self, weight=self.weight.to(dtype), error=error)


@dataclass(frozen=True, eq=False)
class Dense(LinearMap):
    """A matrix, applied to each of `repeats` consecutive stretches of the input."""

    repeats: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.repeats * self.weight.shape[0], self.repeats * self.weight.shape[1]

    @property
    def fan_in(self) -> int:
        return self.weight.shape[1]

    def apply(self, weight: Tensor, values: Tensor) -> Tensor:
        if self.repeats == 1:
            return torch.nn.functional.linear(values, weight)
        stretches = values.unflatten(-1, (self.repeats, weight.shape[1]))
        return torch.nn.functional.linear(stretches, weight).flatten(-2)

    def on_columns(self, values: Tensor) -> Tensor:
        stretches = values.unflatten(0, (self.repeats, self.weight.shape[1]))
        return (self.weight @ stretches.squeeze(0)).reshape(self.shape[0], values.shape[1])

    def transposed(self) -> "Dense":
        error = None if self.error is None else self.error.T
        return Dense(self.weight.T, self.repeats, error=error)


@dataclass(frozen=True, eq=False)
class Diagonal(LinearMap):
    """One factor an entry: `weight` has the shape (size,)."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weight), len(self.weight)

    @property
    def fan_in(self) -> int:
        return 1

    def apply(self, weight: Tensor, values: Tensor) -> Tensor:
        return values * weight

    def on_columns(self, values: Tensor) -> Tensor:
        return values * self.weight[:, None]

    def transposed(self) -> "Diagonal":
        return self


@dataclass(frozen=True, eq=False)
class Sparse(LinearMap):
    """A list of coefficients: output `rows[i]` gains `weight[i]` times input `columns[i]`.

    A pair (row, column) may be listed more than once.
    """

    rows: Tensor
    columns: Tensor
    outputs: int
    inputs: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.outputs, self.inputs

    @cached_property
    def fan_in(self) -> int:
        return int(self.rows.bincount(minlength=1).max())

    @cached_property
    def is_selection(self) -> bool:
        """Whether each output is one input, its negative or zero, so that nothing rounds."""
        return self.error is None and self.fan_in <= 1 and bool((self.magnitude == 1).all())

    def apply(self, weight: Tensor, values: Tensor) -> Tensor:
        total = values.new_zeros(*values.shape[:-1], self.outputs)
        return total.index_add_(-1, self.rows, values.index_select(-1, self.columns) * weight)

    def on_columns(self, values: Tensor) -> Tensor:
        order, starts = self._by_row
        if not values.numel():
            return values.new_zeros(self.outputs, values.shape[1])
        return embedding_bag(
            self.columns[order], values, starts, mode="sum", per_sample_weights=self.weight[order]
        )

    @cached_property
    def _by_row(self) -> tuple[Tensor, Tensor]:
        """The order that sorts the coefficients by their rows, and where each row starts in it."""
        with torch.inference_mode(False):
            counts = self.rows.bincount(minlength=self.outputs)
            return self.rows.argsort(stable=True), counts.cumsum(0) - counts

    def transposed(self) -> "Sparse":
        return replace(
            self, rows=self.columns, columns=self.rows, outputs=self.inputs, inputs=self.outputs
        )


@dataclass(frozen=True, eq=False)
class Convolution(LinearMap):
    """`torch.convolution` without bias, between the shapes (images, channels, *extent)."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]
    groups: int = 1
    is_transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return prod(self.output_shape), prod(self.input_shape)

    @property
    def fan_in(self) -> int:
        return self.input_shape[1] // self.groups * prod(self.weight.shape[2:])

    def apply(self, weight: Tensor, values: Tensor) -> Tensor:
        images = values.reshape(-1, *self.input_shape[1:])
        geometry = self.stride, self.padding, self.dilation, self.is_transposed
        # On a CPU, float64 convolutions are plain sums of products. cuDNN might use FFT or
        # Winograd, whose errors `gamma` does not bound.
        if images.is_cuda and is_rigorous(images):
            with torch.backends.cudnn.flags(enabled=False):
                images = torch.convolution(images, weight, None, *geometry, *self._grouping)
        else:
            images = torch.convolution(images, weight, None, *geometry, *self._grouping)
        if images.shape[2:] != self.output_shape[2:]:
            # The transpose of a map whose output padding is a stride or more has further entries.
            for axis, size in enumerate(self.output_shape[2:], 2):
                images = images.narrow(axis, 0, size)
        return images.reshape(*values.shape[:-1], self.shape[0])

    def on_columns(self, values: Tensor) -> Tensor:
        """As a matrix product for each row of the kernel, which in float64 beats torch's own."""
        if self.is_transposed or self.groups > 1 or self.input_shape[0] > 1 or not values.numel():
            return super().on_columns(values)
        windows, rows = self._windows(values), self.output_shape[2]
        images = values.new_zeros(self.output_shape[1], rows, windows.shape[2])
        for tap, weight in enumerate(self.weight.unbind(2)):
            # Output row i reads the input's row i · stride + shift, unless that is padding.
            stride, shift = self.stride[0], tap * self.dilation[0] - self.padding[0]
            first = max(-(shift // stride), 0)
            count = min((windows.shape[1] - 1 - shift) // stride + 1, rows) - first
            if count > 0:
                read = windows[:, first * stride + shift :: stride][:, :count].flatten(1)
                images[:, first : first + count].flatten(1).addmm_(weight.flatten(1), read)
        return images.view(self.shape[0], -1)

    def _windows(self, values: Tensor) -> Tensor:
        """The kernel's windows along all axes but the first: (channels · taps, rows, all else)."""
        axes = len(self.stride)
        margins = [margin for margin in reversed(self.padding[1:]) for _ in range(2)]
        windows = pad(values.unflatten(0, self.input_shape[1:]), (0, 0, *margins))
        for axis in range(1, axes):
            gap, kernel = self.dilation[axis], self.weight.shape[2 + axis]
            windows = windows.unfold(1 + axis, gap * (kernel - 1) + 1, self.stride[axis])
            windows = windows[..., ::gap].narrow(1 + axis, 0, self.output_shape[2 + axis])
        windows = windows.permute(0, *range(axes + 2, 2 * axes + 1), *range(1, axes + 2))
        return windows.flatten(0, axes - 1).flatten(2).contiguous()

    def transposed(self) -> "Convolution":
        return replace(
            self,
            input_shape=self.output_shape,
            output_shape=self.input_shape,
            is_transposed=not self.is_transposed,
        )

    @cached_property
    def _grouping(self) -> tuple[list[int], int]:
        """The last two arguments of `torch.convolution`: output padding, and groups."""
        extra = [0] * len(self.stride)
        if self.is_transposed:
            for axis, kernel in enumerate(self.weight.shape[2:]):
                reached = (self.input_shape[2 + axis] - 1) * self.stride[axis] + 1
                reached += self.dilation[axis] * (kernel - 1) - 2 * self.padding[axis]
                extra[axis] = self.output_shape[2 + axis] - reached
        return extra, self.groups
