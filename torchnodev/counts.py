"""The check on an argument that counts something."""

from numbers import Integral
from typing import Any

from torchnodev.errors import SpecificationError


def is_count(value: Any, least: int = 1) -> bool:
    """A whole number from `least` up. True and False are none."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def require_count(value: Any, name: str, least: int = 1) -> None:
    if not is_count(value, least):
        raise SpecificationError(
            f"{name} must be a whole number, {least} or more, not {value!r:.80}."
        )
