"""The backward pass: substitute each node's lines into linear forms, down to the input."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeVar

from torch import Tensor

from torchnodev.arithmetic.rounding import TINY
from torchnodev.bounds.crown.relaxation import Lines
from torchnodev.bounds.crown.rows import Rows, Sided
from torchnodev.deadline import Deadline

R = TypeVar("R", bound=Rows)


def lower_bounds(
    lines: Mapping[int, Lines], target: int, rows: R, deadline: Deadline
) -> tuple[Tensor, R | None]:
    """Lower bounds on forms in the target node, and the forms in the input that gave them."""
    return summed_lower_bounds(lines, [(target, rows)], deadline)


def summed_lower_bounds(
    lines: Mapping[int, Lines], seeds: Iterable[tuple[int, R]], deadline: Deadline
) -> tuple[Tensor, R | None]:
    """The same for sums of forms in several nodes, up to the rounding of adding each seed in."""
    pending: dict[int, R] = {}
    for index, rows in seeds:
        pending[index] = pending[index] + rows if index in pending else rows
    total, last = None, None
    while pending:
        deadline.check()
        index = max(pending)
        rows = pending.pop(index)
        constant = rows.dot(lines[index].offset)
        if (cut := lines[index].cut) is not None:
            constant = constant.fmax(rows.lowest(*cut))
        total = constant if total is None else total + constant
        for source, slope in lines[index].slopes:
            part = rows.scaled(slope) if isinstance(slope, Sided) else rows.through(slope)
            pending[source] = pending[source] + part if source in pending else part
        last = rows if index == 0 else None
    assert total is not None
    # An overflow to +inf must not pass for a bound.
    return total.nan_to_num(math.nan, math.nan, -math.inf) - TINY, last
