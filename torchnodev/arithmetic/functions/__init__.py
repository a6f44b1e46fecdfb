"""Scalar functions, with their ranges, their derivatives' ranges and their linear relaxations."""

from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.table import ScalarFunction

__all__ = ["Relaxation", "ScalarFunction"]
