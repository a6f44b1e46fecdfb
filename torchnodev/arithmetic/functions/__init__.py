"""Scalar functions, with their ranges, their derivatives' ranges and their linear relaxations.

To add an activation, write a `@tabled` function that returns its `Row`, in the file of its kind.
If it has no parameters and bears the name of torch's operation, models can then use it.
"""

# Importing these fills the table.
from torchnodev.arithmetic.functions import (  # noqa: F401
    exponentials,
    gated,
    jumps,
    piecewise,
    powers,
    saturating,
    waves,
)
from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.scalar_function import ScalarFunction

__all__ = ["Relaxation", "ScalarFunction"]
