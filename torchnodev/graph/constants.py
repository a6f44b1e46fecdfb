"""Constants that an operation implies, such as the 1/3 of a mean, with bounds on their errors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Ball, gamma, round_up


class Constant(NamedTuple):
    """Numbers that lie within `error` of the float64 `value`. None means that they are exact."""

    value: Tensor
    error: Tensor | None = None

    def ball(self) -> Ball:
        return Ball(self.value, torch.zeros_like(self.value) if self.error is None else self.error)

    def flat(self, shape: tuple[int, ...]) -> "Constant":
        """Broadcast to a shape, and flattened."""
        error = None if self.error is None else _flat(self.error, shape)
        return Constant(_flat(self.value, shape), error)

    def take(self, index: Tensor) -> "Constant":
        return Constant(self.value[index], None if self.error is None else self.error[index])

    def times(self, factor: float) -> "Constant":
        if factor == 1:
            return self
        if factor == -1:
            return Constant(-self.value, self.error)
        return enclosing(self.ball().times(Constant(self.value.new_tensor(factor)).ball()))


def enclosing(ball: Ball) -> Constant:
    return Constant(ball.centre, ball.radius.detach())


def rounded(value: Tensor, roundings: int) -> Constant:
    """A value whose relative error is that of so many roundings."""
    # γₙ is relative to the exact value. Relative to the computed one it is γₙ / (1 − γₙ) ≤ γₙ₊₁.
    return Constant(value, round_up(value.detach().abs() * gamma(roundings + 1), 1))


def reciprocal(value: Tensor) -> Constant:
    inverse = 1 / value
    # Only a power of two has a float for its reciprocal, and then only if that does not overflow.
    if value.numel() == 1:
        is_exact = abs(math.frexp(value.item())[0]) == 0.5 and math.isfinite(inverse.item())
    else:
        mantissa = torch.frexp(value.detach()).mantissa
        is_exact = bool(((mantissa.abs() == 0.5) & inverse.isfinite()).all())
    return Constant(inverse) if is_exact else rounded(inverse, 1)


def _flat(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.numel() != math.prod(shape):
        values = values.expand(shape).contiguous()
    return values if values.dim() == 1 else values.reshape(-1)
