"""Finds out whether a model takes its input in float32 or in float64."""

import re
from collections.abc import Callable
from typing import TypeVar

import torch

from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.preservation import owner
from torchnodev.nn.weights.sources import weights_of

_DTYPE_COMPLAINT = re.compile(r"dtype|scalar type|\b(double|float)(32|64|tensor)?\b", re.IGNORECASE)

T = TypeVar("T")


def own_dtype(model: object) -> torch.dtype | None:
    """The dtype of the first floating-point weight. A plain function shows none."""
    module = owner(model)
    for tensor in () if module is None else weights_of(module):
        if tensor.dtype in (torch.float32, torch.float64):
            return tensor.dtype
        if tensor.is_floating_point():
            raise UnsupportedModelError(
                f"The model's weights are {tensor.dtype}. Convert it with model.float()."
            )
    return None


def in_either_dtype(run: Callable[[torch.dtype], T], likely: torch.dtype) -> T:
    """Runs in the likely dtype, and in the other if the model complains of that one."""
    other = torch.float32 if likely == torch.float64 else torch.float64
    try:
        return run(likely)
    except SpecificationError as error:
        if not _is_about_dtype(error):
            raise
        failure = error
    try:
        return run(other)
    except SpecificationError as error:
        if not _is_about_dtype(error):
            raise
    raise failure


def _is_about_dtype(error: SpecificationError) -> bool:
    return error.__cause__ is not None and bool(_DTYPE_COMPLAINT.search(str(error.__cause__)))
