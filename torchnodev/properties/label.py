"""One class scores highest."""

from typing import Any

import torch
from torch import Tensor

from torchnodev.counts import is_count
from torchnodev.errors import SpecificationError
from torchnodev.properties.base import LinearProperty, Margins, strictly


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
        return strictly(values.amin(-1))

    def to_data(self) -> dict[str, Any]:
        return {"label": {"k": self.k}}

    def __repr__(self) -> str:
        return f"Label({self.k})"
