"""The table of scalar functions, and what it holds for each."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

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

    `band` relaxes it with a given slope, and `analytic` tells how smooth it is. A piecewise linear
    function has `band` alone. Any other should have `analytic`, or else a flow's error falls more
    slowly with its step. A root, quotient or logarithm has both.
    """

    evaluate: Function
    range: Callable[[Box], Box]
    derivative_range: Callable[[Box], Box]
    relax: Callable[[Box], Relaxation]
    domain: Callable[[Box], Tensor] | None = None
    analytic: Callable[[Box], Analytic] | None = None
    band: Callable[[Box, Tensor], Relaxation] | None = None


# Each entry builds a row from the function's parameters.
TABLE: dict[str, Callable[..., Row]] = {}
_Entry = TypeVar("_Entry", bound=Callable[..., Row])


def tabled(entry: _Entry) -> _Entry:
    """Enters a function in the table under its own name, without a trailing underscore."""
    TABLE[entry.__name__.removesuffix("_")] = entry
    return entry


def require_moderate(name: str, value: float, limit: float = 2.0**100) -> None:
    """Refuse a factor so extreme that its own products could overflow or underflow."""
    if not 1 / limit <= abs(value) <= limit:
        raise UnsupportedModelError(
            f"Cannot bound {name} = {value}. Use a magnitude from {1 / limit:.0e} to {limit:.0e}."
        )
