"""The ball that users hand in."""

import math
from numbers import Real
from typing import Any

import torch

from torchnodev.arithmetic.interval import Interval, as_tensor
from torchnodev.errors import SpecificationError


class NormBall:
    """All tensors x with ‖x − centre‖ ≤ radius, in the norm p = 1, 2 or `math.inf`.

    A centre with one axis is one sample. Otherwise its first axis is the batch, each sample has a
    ball of its own in all its entries, and `radius` may be one number for each.
    `center` is another spelling of `centre`.
    """

    def __init__(
        self, centre: Any = None, radius: Any = None, p: float = 2, *, center: Any = None
    ) -> None:
        if (centre is None) == (center is None) or radius is None:
            raise SpecificationError("NormBall takes one centre (or center) and a radius.")
        centre = center if centre is None else centre
        self.centre, self.radius = as_tensor(centre, "The centre"), as_tensor(radius, "The radius")
        self.p = norm_order(p, "p")
        samples = len(self.centre) if self.centre.ndim > 1 else 1
        if self.radius.numel() not in (1, samples):
            raise SpecificationError(
                f"The radius has the shape {tuple(self.radius.shape)}, and the centre "
                f"{tuple(self.shape)}. Give a ball one radius, or one for each sample of a batch."
            )
        self.hull()  # Refuses an infinite centre and a negative radius.

    @property
    def shape(self) -> torch.Size:
        return self.centre.shape

    def hull(self) -> Interval:
        """The float64 box round the ball."""
        shape = (-1, *[1] * (self.centre.ndim - 1)) if self.centre.ndim else ()
        return Interval.around(self.centre.double(), self.radius.reshape(shape))

    def __repr__(self) -> str:
        return f"NormBall(centre={self.centre}, radius={self.radius}, p={self.p:g})"


def norm_order(p: Any, name: str) -> float:
    if isinstance(p, str) and p == "inf":
        return math.inf
    if isinstance(p, bool) or not isinstance(p, Real) or float(p) not in (1, 2, math.inf):
        raise SpecificationError(f"{name} must be 1, 2 or inf, not {p!r:.80}.")
    return float(p)
