"""The output lies in a box."""

import math
from typing import Any

import torch

from torchnodev.arithmetic.interval import Interval
from torchnodev.errors import SpecificationError
from torchnodev.properties.base import Margins, Property
from torchnodev.properties.numbers import parse_tensor, plain, show


class Inside(Property):
    """lower ≤ y ≤ upper for every entry of the output y, the boundary included.

    A bound has one number for each entry, or is one number for them all. It may be infinite.
    """

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        lower = parse_tensor(lower, "Inside's lower bound")
        upper = parse_tensor(upper, "Inside's upper bound")
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise SpecificationError(
                f"Inside's lower and upper bounds have the shapes {tuple(lower.shape)} and "
                f"{tuple(upper.shape)}. Give them the same shape."
            )
        try:
            self.lower, self.upper = Interval(lower, upper).box()
        except SpecificationError as error:
            raise SpecificationError(f"Inside: {error}") from None
        if (self.lower == math.inf).any() or (self.upper == -math.inf).any():
            raise SpecificationError(
                "Inside can never hold: it has a lower bound of inf or an upper bound of -inf. "
                "For no limit, write -inf below and inf above."
            )
        if not (self.lower.isfinite() | self.upper.isfinite()).any():
            raise SpecificationError("Inside constrains nothing. Give at least one finite bound.")

    def margins(self, size: int) -> Margins:
        if self.lower.ndim and self.lower.numel() != size:
            raise SpecificationError(
                f"Inside has bounds of size {self.lower.numel()}, but the model's output has size "
                f"{size}. Give one bound for each entry, with -inf or inf for no limit."
            )
        # The rows are y − lower, then upper − y.
        bias = torch.cat(
            [0.0 - self.lower.flatten().expand(size), self.upper.flatten().expand(size)]
        )
        kept = bias.isfinite().nonzero()
        weight = bias.new_zeros(len(kept), size)
        weight.scatter_(1, kept % size, torch.where(kept < size, 1, -1).to(weight))
        return Margins(weight, bias[kept[:, 0]])

    def to_data(self) -> dict[str, Any]:
        return {"inside": {"lower": plain(self.lower), "upper": plain(self.upper)}}

    def __repr__(self) -> str:
        return f"Inside(lower={show(self.lower)}, upper={show(self.upper)})"
