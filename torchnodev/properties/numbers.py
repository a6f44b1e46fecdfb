"""Numbers as people type them in configs and flags: 1e-4, 2/255, inf."""

import math
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.interval import as_tensor
from torchnodev.arithmetic.underflow import gradual_underflow
from torchnodev.errors import SpecificationError

_INFINITIES = {"inf", ".inf", "infinity", "∞"}


def parse_number(value: Any, name: str) -> float:
    """The float nearest to a number or to its text. `name` starts the message of a refusal."""
    try:
        number = _to_float(value)
    except OverflowError:
        raise SpecificationError(
            f"{name} is too large for float64. Write inf if you mean no limit."
        ) from None
    except (ValueError, ZeroDivisionError):
        raise SpecificationError(
            f"{name} must be a number such as 0.5, 1e-4, 2/255 or inf, not {value!r:.80}."
        ) from None
    if math.isnan(number):
        raise SpecificationError(f"{name} is NaN. Give a number there.")
    return number


@gradual_underflow()
def parse_tensor(values: Any, name: str) -> Tensor:
    """A float64 copy of a tensor, an array, or numbers and their texts in nested lists."""
    if isinstance(values, Tensor | np.ndarray):
        return as_tensor(values, name).detach().to(torch.float64, copy=True)
    numbers = _parse_nested(values, name, ())
    try:
        return torch.from_numpy(np.array(numbers, dtype=np.float64))
    except ValueError:
        raise SpecificationError(
            f"{name} has rows of different lengths. Give every row the same length."
        ) from None


def plain(values: Any) -> Any:
    """A float or tensor as nested lists for strict JSON: "inf", "-inf" and "nan" are strings."""
    if isinstance(values, Tensor):
        return values.tolist() if values.isfinite().all() else plain(values.tolist())
    if isinstance(values, list):
        return [plain(value) for value in values]
    return float(values) if math.isfinite(values) else str(float(values))


def show(values: Tensor, most: int = 12) -> str:
    """Numbers on one line, with the middle of long lists left out."""
    if values.ndim == 0:
        return repr(values.item()).removesuffix(".0")
    if len(values) <= most:
        return f"[{', '.join(show(value, most) for value in values)}]"
    return f"{show(values[:3], most)[:-1]}, ..., {show(values[-3:], most)[1:]}"


def _to_float(value: Any) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if not isinstance(value, str):
        raise ValueError
    text = value.strip().lower().replace("−", "-")
    if text.lstrip("+-") in _INFINITIES | {"nan", ".nan"}:
        return float(text.replace(".", "").replace("∞", "inf"))
    parts = text.split("/")
    if len(parts) > 2:
        raise ValueError
    numbers = [float(part) for part in parts]
    if not all(map(math.isfinite, numbers)):
        raise OverflowError
    if len(parts) == 1 or 0 in numbers:
        return numbers[0] / math.prod(numbers[1:])
    # Divided exactly, so that the quotient is rounded once.
    return float(Fraction(parts[0]) / Fraction(parts[1]))


def _parse_nested(values: Any, name: str, index: tuple[int, ...]) -> Any:
    if isinstance(values, Tensor | np.ndarray):
        values = values.tolist()
    if isinstance(values, list | tuple):
        return [_parse_nested(value, name, (*index, i)) for i, value in enumerate(values)]
    return parse_number(values, f"{name} at index {list(index)}" if index else name)
