"""The model of floating point that every proof rests on.

Proofs run in float64 with rounding to nearest, and within `gradual_underflow`. One operation is
then off by at most `UNIT` times its result, plus an underflow that `TINY` covers many times over.
A sum of products in which no term meets more than n roundings is off by at most `gamma(n)` times
the sum of the terms' magnitudes, whatever the order of summation.

NaN stands for "no bound". It passes through every function here, and fails every comparison.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

UNIT = 2.0**-53
# Far above the 2**-1075 that one underflow can lose.
# Its square is still a normal number, so radii stay off the processor's slow path.
TINY = 2.0**-500

with torch.inference_mode(False):
    _TINY = torch.tensor(TINY, dtype=torch.float64, device="cpu")


def gamma(roundings: int) -> float:
    """An upper bound on n u / (1 − n u), for any n below 2**40."""
    return roundings * UNIT * (1 + 2.0**-10)


def is_rigorous(values: Tensor) -> bool:
    """Whether rounding is enclosed. Training may use a shorter dtype; a verdict never does."""
    return values.dtype == torch.float64


def round_up(magnitude: Tensor, roundings: int) -> Tensor:
    """An upper bound on a sum of products of non-negative numbers, from its computed value."""
    if not is_rigorous(magnitude):
        return magnitude
    return torch.add(_TINY, magnitude, alpha=1 + gamma(roundings + 4))


def outward(magnitude: Tensor) -> Tensor:
    """An upper bound on any formula in non-negative numbers, from its computed value.

    The formula may have sums, products, quotients and roots, and up to 2²³ roundings in a row. It
    costs a billionth of the value, so it serves for errors and radii, and spares their counting.
    """
    return torch.add(_TINY, magnitude, alpha=1 + 2.0**-29)


def with_rounding(radius: Tensor, size: Tensor, roundings: int) -> Tensor:
    """radius + γ size, safe against an underflow that a large factor would magnify afterwards."""
    return torch.add(radius, size.clamp_min(TINY), alpha=gamma(roundings))


def plus_rounding(radius: Tensor, result: Tensor) -> Tensor:
    """The radius, plus the error of the one operation that gave `result`. It needs `outward`."""
    return torch.add(radius, result.abs(), alpha=gamma(1))


def matmul_error(sizes: Tensor, matrix: Tensor) -> Tensor:
    """The summed errors of rows @ matrix, for rows whose magnitudes add up to at most `sizes`."""
    return outward((sizes @ matrix.abs()) * gamma(matrix.shape[-2]))


def moderate(magnitude: Tensor) -> Tensor:
    """NaN where a value is so large that an underflow in its coefficient could lose over `TINY`."""
    return magnitude.masked_fill(magnitude > 1e100, math.nan)


def add_down(left: Tensor, right: Tensor) -> Tensor:
    """The largest float that is at most left + right."""
    total = left + right
    with torch.no_grad():
        # Knuth's two-sum gives the exact error, or NaN after an overflow.
        shifted = total - left
        error = (left - (total - shifted)) + (right - shifted)
        keep = (error >= 0) | left.isinf() | right.isinf()
    return torch.where(keep, total, next_down(total))


def add_up(left: Tensor, right: Tensor) -> Tensor:
    """The smallest float that is at least left + right."""
    return 0.0 - add_down(-left, -right)


def next_down(values: Tensor) -> Tensor:
    """A lower bound on the exact result of the one operation that gave `values`."""
    return torch.nextafter(values, values.new_tensor(-math.inf))


def next_up(values: Tensor) -> Tensor:
    """An upper bound on the exact result of the one operation that gave `values`."""
    return torch.nextafter(values, values.new_tensor(math.inf))


def float_down(value: Fraction) -> float:
    """The largest float that is at most the rational."""
    near = float(value)
    return near if near <= value else math.nextafter(near, -math.inf)


def float_up(value: Fraction) -> float:
    """The smallest float that is at least the rational."""
    return -float_down(-value)


def cast_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The largest numbers of `dtype` that are at most `values`."""
    if values.dtype == dtype:
        return values
    cast = values.to(dtype)
    return torch.where(cast.to(values.dtype) > values, next_down(cast), cast)


def cast_up(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The smallest numbers of `dtype` that are at least `values`."""
    return values if values.dtype == dtype else 0.0 - cast_down(-values, dtype)


class Box(NamedTuple):
    """All values between two end points. Unlike `Interval` it is unchecked, and may hold NaN."""

    lower: Tensor
    upper: Tensor

    def ball(self) -> "Ball":
        centre = torch.lerp(self.lower, self.upper, 0.5)
        if not is_rigorous(centre):
            return Ball(centre, self.upper - centre)
        # Measured from the rounded centre, so that neither end is lost.
        return Ball(centre, round_up(torch.maximum(self.upper - centre, centre - self.lower), 1))

    def magnitude(self) -> Tensor:
        return torch.maximum(-self.lower, self.upper)

    def is_finite(self) -> Tensor:
        """For each row, whether all its widths are. It has one axis less."""
        return (self.upper - self.lower).sum(-1).isfinite()

    def take(self, index: Tensor | slice | int) -> "Box":
        """Some rows."""
        return Box(self.lower[index], self.upper[index])

    def chunks(self, rows: int) -> list["Box"]:
        return list(map(Box, self.lower.split(rows), self.upper.split(rows)))


class Ball(NamedTuple):
    """All values within `radius` of `centre`, entry by entry."""

    centre: Tensor
    radius: Tensor

    def box(self) -> Box:
        radius = self.radius
        if is_rigorous(radius):
            # Wider by what the subtraction and the addition below can round away.
            radius = round_up(torch.add(radius, self.centre.abs(), alpha=gamma(2)), 3)
        return Box(self.centre - radius, self.centre + radius)

    def plus(self, other: "Ball") -> "Ball":
        centre, radius = self.centre + other.centre, self.radius + other.radius
        if not is_rigorous(centre):
            return Ball(centre, radius)
        return Ball(centre, round_up(torch.add(radius, centre.abs(), alpha=gamma(1)), 3))

    def times(self, other: "Ball") -> "Ball":
        """The product entry by entry."""
        size = other.centre.abs()
        spread = self.centre.abs() * with_rounding(other.radius, size, 1)
        radius = torch.addcmul(spread, self.radius, size + other.radius)
        return Ball(self.centre * other.centre, round_up(radius, 5))

    def matmul(self, other: "Ball") -> "Ball":
        inner, size = self.centre.shape[-1], other.centre.abs()
        spread = self.centre.abs() @ with_rounding(other.radius, size, inner)
        radius = spread + self.radius @ (size + other.radius)
        return Ball(self.centre @ other.centre, round_up(radius, inner + 4))


def exact(values: Tensor) -> Ball:
    """The ball that holds `values` alone."""
    return Ball(values, torch.zeros_like(values))
