"""The range of a function over a box."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.accuracy import RELATIVE_ALLOWANCE, widen
from torchnodev.arithmetic.rounding import TINY, Box

Function = Callable[[Tensor], Tensor]


def hull(first: Tensor, second: Tensor) -> Box:
    """The box between two values. NaN in either reaches both ends."""
    return Box(torch.minimum(first, second), torch.maximum(first, second))


def nearest(points: Tensor, box: Box) -> Tensor:
    """The points moved into the box. Unlike `clamp`, it keeps the gradient at zero width."""
    return torch.minimum(torch.maximum(points, box.lower), box.upper)


def distance_to_zero(box: Box) -> Tensor:
    return torch.maximum(box.lower, -box.upper).relu()


def union(*parts: tuple[Box, Tensor]) -> Box:
    """The hull of boxes, each paired with a mask of where to leave it out."""
    lowers = [box.lower.masked_fill(absent, math.inf) for box, absent in parts]
    uppers = [box.upper.masked_fill(absent, -math.inf) for box, absent in parts]
    return Box(torch.stack(lowers).amin(0), torch.stack(uppers).amax(0))


def constant(value: float, box: Box) -> Box:
    """One value everywhere, except that it is NaN where the box is, and stays on its graph."""
    values = (box.lower.clamp(-1, 1) + box.upper.clamp(-1, 1)) * 0 + value
    return Box(values, values)


@dataclass(frozen=True)
class Range:
    """The range of a function that is monotone between its `turns`.

    A turn may be a rounded number: the function is flat there, so the loss is of second order.
    """

    function: Function
    turns: tuple[float, ...] = ()
    image: tuple[float, float] = (-math.inf, math.inf)
    absolute: float = TINY
    relative: float = RELATIVE_ALLOWANCE
    exact: bool = False

    def __call__(self, box: Box) -> Box:
        values = hull(self.function(box.lower), self.function(box.upper))
        for turn in self.turns:
            value = self.function(nearest(box.lower.new_full((), turn), box))
            values = Box(torch.minimum(values.lower, value), torch.maximum(values.upper, value))
        if self.exact:
            return values
        values = widen(values, self.relative, self.absolute)
        if self.image == (-math.inf, math.inf):
            return values
        return Box(values.lower.clamp(*self.image), values.upper.clamp(*self.image))
