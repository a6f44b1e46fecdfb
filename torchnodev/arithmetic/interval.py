"""The interval tensor that users hand in and get back."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box, add_down, add_up, cast_down, cast_up
from torchnodev.arithmetic.underflow import gradual_underflow
from torchnodev.errors import SpecificationError
from torchnodev.tables import html_table, outwards

_SHOWN_ENTRIES = 10  # In a notebook.


def as_tensor(values: Any, name: str) -> Tensor:
    """Real numbers as a float tensor. Python's numbers and all integers become float64."""
    try:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError, RuntimeError) as error:
        raise SpecificationError(
            f"{name} must be a number, or a tensor, array or even list of numbers, "
            f"not {values!r:.80}."
        ) from error
    if tensor.is_complex():
        raise SpecificationError(f"{name} is complex. Give real numbers.")
    if tensor.isnan().any():
        raise SpecificationError(f"{name} is NaN{_at(tensor.isnan())}. Give a number there.")
    return tensor if tensor.is_floating_point() else tensor.double()


def _at(mask: Tensor) -> str:
    return f" at index {mask.nonzero()[0].tolist()}" if mask.ndim else ""


def _broadcast(first: Tensor, second: Tensor, names: str) -> tuple[Tensor, Tensor]:
    dtype = torch.promote_types(first.dtype, second.dtype)
    device = first.device if first.ndim else second.device
    try:
        return torch.broadcast_tensors(first.to(device, dtype), second.to(device, dtype))
    except RuntimeError:
        raise SpecificationError(
            f"{names} have the shapes {tuple(first.shape)} and {tuple(second.shape)}. "
            "Give them the same shape."
        ) from None


class Interval:
    """All tensors between `lower` and `upper`, entry by entry.

    Bounds may be infinite. Tensors keep their dtype; Python numbers and lists become float64.
    Arithmetic rounds outwards, so its result contains every exact result.
    """

    __array_ufunc__ = None  # Makes `array + interval` come here.

    @gradual_underflow()
    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = _broadcast(
            as_tensor(lower, "The lower bound"),
            as_tensor(upper, "The upper bound"),
            "The lower and upper bounds",
        )
        swapped = self.lower > self.upper
        if swapped.any():
            raise SpecificationError(
                f"The lower bound {self.lower[swapped][0].item():g} is above the upper bound "
                f"{self.upper[swapped][0].item():g}{_at(swapped)}. Give the lower bound first."
            )

    @classmethod
    @gradual_underflow()
    def around(
        cls,
        centre: Any = None,
        radius: Any = None,
        clip: tuple[Any, Any] | None = None,
        *,
        center: Any = None,
    ) -> "Interval":
        """The box centre ± radius in the centre's dtype, cut to `clip = (lower, upper)`.

        `center` is another spelling of `centre`.
        """
        if (centre is None) == (center is None) or radius is None:
            raise SpecificationError("Interval.around takes one centre (or center) and a radius.")
        centre = center if centre is None else centre
        centre, radius = as_tensor(centre, "The centre"), as_tensor(radius, "The radius")
        if centre.isinf().any():
            raise SpecificationError(f"The centre is infinite{_at(centre.isinf())}. Give a number.")
        if (radius < 0).any():
            raise SpecificationError(f"The radius is negative{_at(radius < 0)}. Give 0 or more.")
        middle, radius = _broadcast(centre.double(), radius, "The centre and the radius")
        box = Box(add_down(middle, -radius), add_up(middle, radius))
        if clip is not None:
            box = _clip(box, clip)
        return cls.enclosing(box, centre.dtype)

    @classmethod
    @gradual_underflow()
    def enclosing(cls, box: Box, dtype: torch.dtype = torch.float64) -> "Interval":
        """The interval of `dtype` round a computed box, infinite where that holds NaN."""
        unknown = box.lower.isnan() | box.upper.isnan()
        return cls(
            cast_down(box.lower.masked_fill(unknown, -math.inf), dtype),
            cast_up(box.upper.masked_fill(unknown, math.inf), dtype),
        )

    @gradual_underflow()
    def box(self) -> Box:
        """The same bounds in float64."""
        return Box(self.lower.double(), self.upper.double())

    @property
    @gradual_underflow()
    def centre(self) -> Tensor:
        """The midpoint, and 0 where both bounds are infinite."""
        middle = (self.lower / 2 + self.upper / 2).nan_to_num(0.0, math.inf, -math.inf)
        return middle.clamp(self.lower, self.upper)

    center = centre

    @property
    @gradual_underflow()
    def radius(self) -> Tensor:
        """The distance from `centre` to the farther bound, rounded up."""
        centre = self.centre
        radius = torch.maximum(add_up(self.upper, -centre), add_up(centre, -self.lower))
        return radius.nan_to_num(math.inf, math.inf)

    @property
    def shape(self) -> torch.Size:
        return self.lower.shape

    def mean_width(self) -> float:
        """The geometric mean of the widths, μ."""
        lower, upper = self.box()
        widths = (upper - lower).detach()
        return math.inf if widths.isinf().any() else widths.log().mean().exp().item()

    def __len__(self) -> int:
        return len(self.lower)

    def __iter__(self) -> Iterator["Interval"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.lower[index], self.upper[index])

    def __repr__(self) -> str:
        return f"Interval(lower={self.lower}, upper={self.upper})"

    def _repr_html_(self) -> str:
        count, rows = self.lower.numel(), [("index", "lower", "upper")]
        for index in itertools.islice(np.ndindex(*self.shape), _SHOWN_ENTRIES):
            ends = outwards(self.lower[index].item(), self.upper[index].item())
            rows.append((", ".join(map(str, index)), *ends))
        dtype = str(self.lower.dtype).removeprefix("torch.")
        note = f"The first {_SHOWN_ENTRIES} of {count:,} entries." * (count > _SHOWN_ENTRIES)
        return html_table(f"Interval of shape {tuple(self.shape)}, {dtype}", rows, note)

    def __neg__(self) -> "Interval":
        return Interval(-self.upper, -self.lower)

    def __add__(self, other: Any) -> "Interval":
        return _apply(boxes.add, self, other)

    def __sub__(self, other: Any) -> "Interval":
        return _apply(boxes.subtract, self, other)

    def __rsub__(self, other: Any) -> "Interval":
        return _apply(boxes.subtract, other, self)

    def __mul__(self, other: Any) -> "Interval":
        return _apply(boxes.multiply, self, other)

    def __truediv__(self, other: Any) -> "Interval":
        return _apply(boxes.divide, self, other)

    def __rtruediv__(self, other: Any) -> "Interval":
        return _apply(boxes.divide, other, self)

    def __matmul__(self, other: Any) -> "Interval":
        return _apply(boxes.matmul, self, other)

    def __rmatmul__(self, other: Any) -> "Interval":
        return _apply(boxes.matmul, other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def _clip(box: Box, clip: tuple[Any, Any]) -> Box:
    if not hasattr(clip, "__len__") or len(clip) != 2:
        raise SpecificationError(f"clip must be a pair (lower, upper), not {clip!r}.")
    floor, ceiling = Interval(*clip).box()
    lower = torch.maximum(*_broadcast(box.lower, floor, "The box and clip"))
    upper = torch.minimum(*_broadcast(box.upper, ceiling, "The box and clip"))
    if (lower > upper).any():
        raise SpecificationError(
            f"The box lies outside clip{_at(lower > upper)}. "
            "Give clip in the units of the centre, or leave it out."
        )
    return Box(lower, upper)


@gradual_underflow()
def _apply(operation: boxes.Operation, *operands: Any) -> Interval:
    """Compute in float64, and round outwards to the dtype that torch would give."""
    left, right = (x if isinstance(x, Interval) else Interval(x, x) for x in operands)
    dtype = torch.result_type(left.lower, right.lower)
    return Interval.enclosing(operation(left.box(), right.box()), dtype)
