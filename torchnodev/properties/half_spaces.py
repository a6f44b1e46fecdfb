"""The output satisfies linear inequalities."""

import math
from typing import Any

import torch

from torchnodev.arithmetic.underflow import gradual_underflow
from torchnodev.errors import SpecificationError
from torchnodev.properties.base import LinearProperty, Margins
from torchnodev.properties.numbers import parse_tensor, plain, show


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
