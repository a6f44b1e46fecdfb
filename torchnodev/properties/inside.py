"""The output lies in a box."""

from torchnodev.properties.base import Margins
from torchnodev.properties.box import BoxProperty


class Inside(BoxProperty):
    """lower ≤ y ≤ upper for every entry of the output y, the boundary included."""

    def margins(self, size: int) -> Margins:
        return self.sides(size)
