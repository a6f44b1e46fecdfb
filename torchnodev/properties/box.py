"""What the properties about a box share."""

import math
from typing import Any

import torch

from torchnodev.arithmetic.interval import Interval
from torchnodev.errors import SpecificationError
from torchnodev.properties.base import LinearProperty, Margins
from torchnodev.properties.numbers import parse_tensor, plain, show


class BoxProperty(LinearProperty):
    """A bound has one number for each entry, or is one number for them all. It may be infinite."""

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        self._name = name = type(self).__name__
        lower = parse_tensor(lower, f"{name}'s lower bound")
        upper = parse_tensor(upper, f"{name}'s upper bound")
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise SpecificationError(
                f"{name}'s lower and upper bounds have the shapes {tuple(lower.shape)} and "
                f"{tuple(upper.shape)}. Give them the same shape."
            )
        try:
            self.lower, self.upper = Interval(lower, upper).box()
        except SpecificationError as error:
            raise SpecificationError(f"{name}: {error}") from None
        if (self.lower == math.inf).any() or (self.upper == -math.inf).any():
            raise SpecificationError(
                f"{name}'s box is empty: it has a lower bound of inf or an upper bound of -inf. "
                "For no limit, write -inf below and inf above."
            )
        if not (self.lower.isfinite() | self.upper.isfinite()).any():
            raise SpecificationError(
                f"{name}'s box constrains nothing. Give at least one finite bound."
            )

    def sides(self, size: int) -> Margins:
        """The rows y − lower, then upper − y, for the finite bounds."""
        if self.lower.ndim and self.lower.numel() != size:
            raise SpecificationError(
                f"{self._name} has bounds of size {self.lower.numel()}, but the model's output has "
                f"size {size}. Give one bound for each entry, with -inf or inf for no limit."
            )
        bias = torch.cat(
            [0.0 - self.lower.flatten().expand(size), self.upper.flatten().expand(size)]
        )
        kept = bias.isfinite().nonzero()
        weight = bias.new_zeros(len(kept), size)
        weight.scatter_(1, kept % size, torch.where(kept < size, 1, -1).to(weight))
        return Margins(weight, bias[kept[:, 0]])

    def to_data(self) -> dict[str, Any]:
        return {self._name.lower(): {"lower": plain(self.lower), "upper": plain(self.upper)}}

    def __repr__(self) -> str:
        return f"{self._name}(lower={show(self.lower)}, upper={show(self.upper)})"
