"""A model's bounds as a torch module."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchnodev.arithmetic.interval import Interval
from torchnodev.bounds.table import METHODS
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import look_up
from torchnodev.search.reach import enclose


class Bounded(nn.Module):
    """Maps an `Interval` of inputs to an `Interval` that encloses the model's outputs.

    It shares the model's parameters, sees their updates and passes gradients to them. The bounds
    are those of `reach`: for eval mode, in float64, rounded outwards to the inputs' dtype.
    """

    def __init__(self, model: Callable[..., Any], method: str = "interval") -> None:
        super().__init__()
        look_up(METHODS, method, "method")
        self.model, self.method = model, method

    def forward(self, inputs: Interval) -> Interval:
        gradients = torch.is_grad_enabled()
        with plain_torch(), torch.set_grad_enabled(gradients):
            return Interval.enclosing(enclose(self.model, inputs, self.method), inputs.lower.dtype)

    def extra_repr(self) -> str:
        return f"method={self.method!r}"
