"""What the table holds for one function."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.ranges import Function
from torchnodev.arithmetic.rounding import TINY, Box
from torchnodev.errors import UnsupportedModelError


class Analytic(NamedTuple):
    """How smooth a function is on a box. Cauchy's estimate turns this into derivative bounds.

    Round each point of the box, the function extends to a complex disc of this `radius`, on which
    it stays within `bound` of some constant. Either is NaN where the box holds a kink. Both
    may have one more axis in front, of alternatives.
    """

    radius: Tensor | float
    bound: Tensor | float
    absolute: float = TINY  # What torch's value may be off by, beside its relative error.


class Row(NamedTuple):
    """A function and its bounds. `domain` tells the boxes on which it is defined.

    `band` relaxes it with a given slope. A piecewise linear function has that alone. Any other
    should have `analytic`: without it, a flow's error does not fall as fast with its step. One
    with a domain has both.
    """

    evaluate: Function
    range: Callable[[Box], Box]
    derivative_range: Callable[[Box], Box]
    relax: Callable[[Box], Relaxation]
    domain: Callable[[Box], Tensor] | None = None
    analytic: Callable[[Box], Analytic] | None = None
    band: Callable[[Box, Tensor], Relaxation] | None = None


def require_moderate(name: str, value: float, limit: float = 2.0**100) -> None:
    """Refuse a factor so extreme that its own products could overflow or underflow."""
    if not 1 / limit <= abs(value) <= limit:
        raise UnsupportedModelError(
            f"Cannot bound {name} = {value}. Use a magnitude from {1 / limit:.0e} to {limit:.0e}."
        )
