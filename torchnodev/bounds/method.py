"""What every method gives."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph

Guarantee = Literal["proved", "numerical"]


class LinearPart(NamedTuple):
    """Where a bound's width comes from. It guides the search, and proves nothing."""

    slopes: Tensor  # (cells, inputs, outputs): an output's change from a cell's centre to its side.
    blame: Tensor  # (cells, inputs): each input's share in the relaxation errors, in any unit.


class Bounds(NamedTuple):
    box: Box  # (cells, outputs), NaN where there is no bound.
    linear: LinearPart | None = None

    def take(self, cells: Tensor) -> "Bounds":
        linear = self.linear and LinearPart(*(part[cells] for part in self.linear))
        return Bounds(self.box.take(cells), linear)


class Method(ABC):
    """A way to bound one graph's output over many cells. Work that they share is done once."""

    guarantee: ClassVar[Guarantee] = "proved"
    batch: int = 256  # The most cells that the search should hand to one call.

    @abstractmethod
    def __init__(self, graph: Graph, like: Tensor) -> None:
        """`like` is any tensor with the dtype and the device of the graph's constants."""

    @abstractmethod
    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        """Enclose the output over each row of the (cells, inputs) box."""
