"""What the table holds for one function."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.ranges import Function
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import UnsupportedModelError


class Row(NamedTuple):
    """A function and its three bounds. `domain` tells the boxes on which it is defined."""

    evaluate: Function
    range: Callable[[Box], Box]
    derivative_range: Callable[[Box], Box]
    relax: Callable[[Box], Relaxation]
    domain: Callable[[Box], Tensor] | None = None


def require_moderate(name: str, value: float, limit: float = 2.0**100) -> None:
    """Refuse a factor so extreme that its own products could overflow or underflow."""
    if not 1 / limit <= abs(value) <= limit:
        raise UnsupportedModelError(
            f"Cannot bound {name} = {value}. Use a magnitude from {1 / limit:.0e} to {limit:.0e}."
        )
