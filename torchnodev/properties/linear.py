"""The properties that are linear inequalities: boxes, half-spaces and labels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import TINY
from torchnodev.arithmetic.underflow import gradual_underflow
from torchnodev.counts import is_count
from torchnodev.errors import SpecificationError
from torchnodev.properties.base import LinearProperty, Margins
from torchnodev.properties.numbers import parse_tensor, plain, show


class BoxProperty(LinearProperty):
    """A bound has one number for each entry, or is one number for them all. It may be infinite."""

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        self._name = name = type(self).__name__
        lower = parse_tensor(lower, f"{name}'s lower bound")
        upper = parse_tensor(upper, f"{name}'s upper bound")
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise SpecificationError(
                f"{name}'s lower and upper bounds have the shapes {tuple(lower.shape)} and "
                f"{tuple(upper.shape)}. Give them the same shape."
            )
        try:
            self.lower, self.upper = Interval(lower, upper).box()
        except SpecificationError as error:
            raise SpecificationError(f"{name}: {error}") from None
        if (self.lower == math.inf).any() or (self.upper == -math.inf).any():
            raise SpecificationError(
                f"{name}'s box is empty: it has a lower bound of inf or an upper bound of -inf. "
                "For no limit, write -inf below and inf above."
            )
        if not (self.lower.isfinite() | self.upper.isfinite()).any():
            raise SpecificationError(
                f"{name}'s box constrains nothing. Give at least one finite bound."
            )

    def sides(self, size: int) -> Margins:
        """The rows y − lower, then upper − y, for the finite bounds."""
        if self.lower.ndim and self.lower.numel() != size:
            raise SpecificationError(
                f"{self._name} has bounds of size {self.lower.numel()}, but the model's output has "
                f"size {size}. Give one bound for each entry, with -inf or inf for no limit. "
                "If the model returns a whole trajectory, verify `lambda x: model(x)[-1]` for its "
                "end, or use `Always` for the state at every instant."
            )
        bias = torch.cat(
            [0.0 - self.lower.flatten().expand(size), self.upper.flatten().expand(size)]
        )
        kept = bias.isfinite().nonzero()
        weight = bias.new_zeros(len(kept), size)
        weight.scatter_(1, kept % size, torch.where(kept < size, 1, -1).to(weight))
        return Margins(weight, bias[kept[:, 0]])

    def to_data(self) -> dict[str, Any]:
        return {self._name.lower(): {"lower": plain(self.lower), "upper": plain(self.upper)}}

    def __repr__(self) -> str:
        return f"{self._name}(lower={show(self.lower)}, upper={show(self.upper)})"


class Inside(BoxProperty):
    """lower ≤ y ≤ upper for every entry of the output y, the boundary included."""

    def margins(self, size: int) -> Margins:
        return self.sides(size)


class Avoid(BoxProperty):
    """The output y is not in the box lower ≤ y ≤ upper. Touching the box violates."""

    def margins(self, size: int) -> Margins:
        weight, bias = self.sides(size)
        return Margins(0.0 - weight, 0.0 - bias)

    def combine(self, values: Tensor) -> Tensor:
        """It is enough to be beyond one side."""
        return _strictly(values.amax(-1))


class HalfSpaces(LinearProperty):
    """A y ≤ b for the flattened output y, the boundary included.

    A is a matrix or a single row. b has one number for each row, or is one number for them all.
    """

    @gradual_underflow()
    def __init__(self, A: Any, b: Any) -> None:
        A, b = parse_tensor(A, "HalfSpaces' A"), parse_tensor(b, "HalfSpaces' b")
        if A.ndim not in (1, 2):
            raise SpecificationError(
                f"HalfSpaces' A has the shape {tuple(A.shape)}. Give a matrix with one row for "
                "each inequality and one column for each entry of the output."
            )
        A = torch.atleast_2d(A)
        if b.ndim and b.shape not in ((len(A),), (len(A), 1)):
            raise SpecificationError(
                f"HalfSpaces' A has the shape {tuple(A.shape)}, but b has the shape "
                f"{tuple(b.shape)}. Give b one number for each row of A."
            )
        if A.isinf().any():
            raise SpecificationError("HalfSpaces' A has an infinite entry. Give finite numbers.")
        self.A, self.b = A, b.to(A.device).flatten().expand(len(A))
        blank = (A == 0).all(1)
        impossible = (self.b == -math.inf) | (blank & (self.b < 0))
        if impossible.any():
            row = int(impossible.nonzero()[0])
            raise SpecificationError(
                f"HalfSpaces can never hold: row {row} asks for {show(A[row])} · y ≤ "
                f"{show(self.b[row])}. Correct that row, or leave it out."
            )
        self._binding = self.b.isfinite() & ~blank
        if not self._binding.any():
            raise SpecificationError(
                "HalfSpaces constrains nothing. Give a row of A that is not zero, with a finite b."
            )

    def margins(self, size: int) -> Margins:
        if self.A.shape[1] != size:
            raise SpecificationError(
                f"HalfSpaces' A has rows of size {self.A.shape[1]}, but the model's output has "
                f"size {size}. Give A one column for each entry of the output."
            )
        return Margins(0.0 - self.A[self._binding], self.b[self._binding])

    def to_data(self) -> dict[str, Any]:
        return {"half_spaces": {"A": plain(self.A), "b": plain(self.b)}}

    def __repr__(self) -> str:
        return f"HalfSpaces(A={show(self.A)}, b={show(self.b)})"


class Label(LinearProperty):
    """Entry k of the output is above every other entry. A tie violates."""

    def __init__(self, k: Any) -> None:
        number = k.item() if isinstance(k, Tensor) and k.numel() == 1 else k
        if not is_count(number, least=0):
            raise SpecificationError(f"A label is the index of a class, 0 or more, not {k!r:.80}.")
        self.k = int(number)

    @property
    def reads_logits(self) -> bool:
        return True

    def margins(self, size: int) -> Margins:
        if size < 2:
            raise SpecificationError(
                "Label needs one output for each class, but the model has a single output. "
                "For a binary classifier, state the sign with Inside, or return (0, y)."
            )
        if self.k >= size:
            raise SpecificationError(
                f"The label is {self.k}, but the model has {size} outputs. Give 0 to {size - 1}."
            )
        identity = torch.eye(size, dtype=torch.float64)
        weight = (identity[self.k] - identity)[torch.arange(size) != self.k]
        return Margins(weight, weight.new_zeros(size - 1))

    def combine(self, values: Tensor) -> Tensor:
        return _strictly(values.amin(-1))

    def to_data(self) -> dict[str, Any]:
        return {"label": {"k": self.k}}

    def __repr__(self) -> str:
        return f"Label({self.k})"


def _strictly(margin: Tensor) -> Tensor:
    """Makes a margin of 0 negative, so that a tie violates. All but the tiniest others stay."""
    return margin - TINY
