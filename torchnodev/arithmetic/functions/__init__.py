"""The table of scalar functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchnodev.arithmetic.rounding import Box

_TABLE: dict[str, Callable[..., Tensor]] = {
    "relu": torch.relu,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "exp": torch.exp,
    "expm1": torch.expm1,
    "log": torch.log,
    "log1p": torch.log1p,
    "sin": torch.sin,
    "cos": torch.cos,
    "atan": torch.atan,
    "erf": torch.erf,
    "sqrt": torch.sqrt,
    "reciprocal": torch.reciprocal,
    "power": torch.pow,
    "softplus": lambda x: functional.softplus(x, threshold=40.0),
    "thresholded_softplus": functional.softplus,
    "elu": torch.ops.aten.elu,
    "silu": functional.silu,
    "gelu": functional.gelu,
    "gelu_tanh": lambda x: functional.gelu(x, approximate="tanh"),
    "leaky_relu": functional.leaky_relu,
    "abs": torch.abs,
    "clamp": torch.clamp,
}


class Relaxation(NamedTuple):
    slope: Tensor
    offset: Tensor
    radius: Tensor


@dataclass(frozen=True)
class ScalarFunction:
    name: str
    parameters: tuple[float, ...] = ()

    def __call__(self, x: Tensor) -> Tensor:
        return _TABLE[self.name](x, *self.parameters)

    def range(self, box: Box) -> Box:
        raise NotImplementedError

    def derivative_range(self, box: Box) -> Box:
        raise NotImplementedError

    def relax(self, box: Box) -> Relaxation:
        raise NotImplementedError
