"""What is assumed of torch's float64 functions, and the allowance that covers it.

A computed value is within `RELATIVE_ERROR · |f(x)| + TINY` of the true one. The activations that
torch composes from several functions (the GELUs, SiLU, ELU, softplus) cancel in their tails, so
they may be off by `ABSOLUTE_ERROR` more, times their output's scale.
"""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import TINY, Box, is_rigorous

RELATIVE_ERROR = 2.0**-48
ABSOLUTE_ERROR = 2.0**-48

# A formula here calls at most two such functions, and rounds far fewer than 64 more times.
RELATIVE_ALLOWANCE = 4 * RELATIVE_ERROR
ABSOLUTE_ALLOWANCE = 4 * ABSOLUTE_ERROR

# A result that overflowed is at least this large, even if a parameter scaled it down afterwards.
_HUGE = 2.0**500


def widen(values: Box, relative: float = RELATIVE_ALLOWANCE, absolute: float = TINY) -> Box:
    """Bounds on the true values, from the least and the greatest computed one."""
    if not is_rigorous(values.lower):
        return values
    lower = values.lower.nan_to_num(nan=math.nan, posinf=_HUGE, neginf=-math.inf)
    upper = values.upper.nan_to_num(nan=math.nan, posinf=math.inf, neginf=-_HUGE)
    return Box(
        torch.sub(lower, lower.abs(), alpha=relative) - absolute,
        torch.add(upper, upper.abs(), alpha=relative) + absolute,
    )


def allowance(size: Tensor, absolute: float = TINY) -> Tensor:
    """A bound on the error of a short formula whose terms' magnitudes sum to at most `size`."""
    return torch.add(size.new_full((), absolute), size, alpha=RELATIVE_ALLOWANCE)
