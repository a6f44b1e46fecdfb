"""Euler's method, for solutions that slide along a jump.

An adaptive solver crawls there. Fixed steps chatter about the jump instead, and converge to a
Filippov solution in proportion to their length.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Elementwise, Graph


def can_chatter(field: Graph) -> bool:
    """Whether it has a jump, and no pole that a fixed step could leap."""
    units = [node for node in field.nodes if isinstance(node, Elementwise)]
    return any(unit.function.can_slide for unit in units) and all(map(_has_no_pole, units))


def _has_no_pole(unit: Elementwise) -> bool:
    is_clear = (unit.floor or 0) > 0 or (unit.ceiling or 0) < 0
    return is_clear or unit.function.is_root or not unit.function.has_domain


def euler(
    field: Callable[[Tensor], Tensor],
    start: Tensor,
    times: Tensor,
    longest_step: float,
    deadline: Deadline,
    steps: dict[float, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The (times, rows, size) states, and the most that one step moved each entry of any row.

    `steps` is refilled with the time and the states at which each step starts.
    """
    if steps is not None:
        steps.clear()
    path, stride = [start], torch.zeros_like(start)
    for begin, end in pairwise(times.tolist()):
        count, state = max(math.ceil((end - begin) / longest_step), 1), path[-1]
        for step in range(count):
            deadline.check()
            if steps is not None:
                steps[begin + (end - begin) * step / count] = state
            move = field(state) * ((end - begin) / count)
            state, stride = state + move, stride.maximum(move.detach().abs())
        path.append(state)
    is_lost = ~path[-1].isfinite().all(1, keepdim=True)
    return torch.stack(path).masked_fill(is_lost, math.nan), stride.masked_fill(is_lost, 0).amax(0)
