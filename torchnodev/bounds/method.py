"""What every method gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.nodes import Graph

Guarantee = Literal["proved", "numerical"]


class LinearPart(NamedTuple):
    """Where a bound's width comes from. It guides the search, and proves nothing."""

    # (cells, inputs, outputs): an output's change from a cell's centre to its side. It is NaN for a
    # cell whose linear form was lost.
    slopes: Tensor
    blame: Tensor  # (cells, inputs): each input's share in the relaxation errors, in any unit.


class Bounds(NamedTuple):
    box: Box  # (cells, outputs), NaN where there is no bound.
    linear: LinearPart | None = None
    # (cells, slices, states + clauses): the watched flows' states and margins, in order.
    tube: Box | None = None

    def take(self, cells: Tensor) -> "Bounds":
        linear = self.linear and LinearPart(*(part[cells] for part in self.linear))
        return Bounds(self.box.take(cells), linear, self.tube and self.tube.take(cells))

    def has_lost_slopes(self) -> bool:
        return self.linear is not None and bool(self.linear.slopes.isnan().any())


class Goal(NamedTuple):
    """The first `rows` outputs are a property's rows, and `combine` makes one margin of them."""

    rows: int
    combine: Callable[[Tensor], Tensor]

    def values(self, box: Box) -> Tensor:
        """Lower bounds on the rows. An output that may be undefined or overflow spoils them all."""
        assert box.lower.dtype == torch.float64, "only float64 encloses its rounding"
        bounded = (box.lower.isfinite() & box.upper.isfinite()).all(1, keepdim=True)
        return torch.where(bounded, box.lower[:, : self.rows], -torch.inf)


class Method(ABC):
    """A way to bound one graph's output over many cells. Work that they share is done once."""

    guarantee: ClassVar[Guarantee] = "proved"
    batch: int = 256  # The most cells that the search should hand to one call.
    size_limit: str | None = None  # Once a limit has kept it from its best bounds, which one.

    @abstractmethod
    def __init__(self, graph: Graph, like: Tensor) -> None:
        """`like` is any tensor with the dtype and the device of the graph's constants."""

    @abstractmethod
    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        """Enclose the output over each row of the (cells, inputs) box."""

    def bound_for_goal(self, cells: Box, goal: Goal, deadline: Deadline) -> Bounds:
        """Like `bound`, but no tighter than the goal needs."""
        return self.bound(cells, deadline)


def escalate(stages: Sequence[Callable[[Box], Bounds | None]], cells: Box, goal: Goal) -> Bounds:
    """Give each stage only the cells for which those before it missed the goal.

    Any but the first may give None, to pass.
    """
    first = stages[0](cells)
    assert first is not None
    box, linear, tube = first
    for stage in stages[1:]:
        rest = (~(goal.combine(goal.values(box)) >= 0)).nonzero()[:, 0]
        if not len(rest):
            break
        try:
            closer = stage(cells.take(rest))
        except OutOfTime:  # What the earlier stages proved still counts.
            break
        if closer is None:
            continue
        box = narrowed(box, rest, closer.box)
        tube = tube and closer.tube and narrowed(tube, rest, closer.tube)
        if closer.linear is not None:
            # It matters for the undecided cells alone, and this stage has seen them all.
            blank = [part.new_zeros(len(box.lower), *part.shape[1:]) for part in closer.linear]
            pairs = zip(blank, closer.linear, strict=True)
            linear = LinearPart(*(whole.index_copy_(0, rest, part) for whole, part in pairs))
    return Bounds(box, linear, tube)


def narrowed(box: Box, rows: Tensor, closer: Box) -> Box:
    """The box with some rows cut down to a second enclosure of them."""
    both = boxes.intersect(box.take(rows), closer)
    return Box(*(whole.index_copy(0, rows, part) for whole, part in zip(box, both, strict=True)))


def concatenate(parts: Sequence[Bounds]) -> Bounds:
    linears = [part.linear for part in parts if part.linear is not None]
    linear = LinearPart(*map(torch.cat, zip(*linears, strict=True))) if linears else None
    tubes = [part.tube for part in parts if part.tube is not None]
    box = boxes.concatenate([part.box for part in parts])
    return Bounds(box, linear, boxes.concatenate(tubes) if tubes else None)
