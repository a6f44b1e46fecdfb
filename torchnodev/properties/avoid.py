"""The output stays out of a box."""

from torch import Tensor

from torchnodev.properties.base import Margins, strictly
from torchnodev.properties.box import BoxProperty


class Avoid(BoxProperty):
    """The output y is not in the box lower ≤ y ≤ upper. Touching the box violates."""

    def margins(self, size: int) -> Margins:
        weight, bias = self.sides(size)
        return Margins(0.0 - weight, 0.0 - bias)

    def combine(self, values: Tensor) -> Tensor:
        """It is enough to be beyond one side."""
        return strictly(values.amax(-1))
