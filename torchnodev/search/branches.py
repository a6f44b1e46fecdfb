"""Tells which branch of a model keeps a cell from having a bound. It bears on no verdict."""

from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Method
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.conditions import checks_of, without_checks
from torchnodev.graph.nodes import Graph
from torchnodev.graph.pruning import prune
from torchnodev.graph.rewriting import in_all_parts


def branch_warning(graph: Graph) -> str | None:
    """For an evaluation that leaves samples undecided."""
    lines = dict.fromkeys(check.line for check in checks_of(graph) if check.is_comparison)
    if not lines:
        return None
    return (
        "The model branches on its input. A sample stays undecided unless it is proved to go the "
        f"way that the centre of the data goes.{''.join(lines)}"
    )


def unproved_branch(
    graph: Graph, build: Callable[[Graph, Tensor], Method], cell: Box, deadline: Deadline
) -> str | None:
    """None unless a (1, inputs) cell has no bound, and has one without the graph's checks."""
    lines = list(dict.fromkeys(check.line for check in checks_of(graph) if check.line))

    def is_bounded(kept: list[str]) -> bool:
        # The flows take no field that has nodes which nothing reads.
        method = build(in_all_parts(graph, lambda g: prune(without_checks(g, kept))), cell.lower)
        return bool(method.bound(cell, deadline).box.is_finite())

    if not lines:
        return None
    with suppress(OutOfTime), torch.no_grad():
        if is_bounded(lines) or not is_bounded([]):
            return None
        # The first line whose checks, with those before it, leave no bound.
        place = bisect_left(
            range(len(lines) - 1), True, key=lambda n: not is_bounded(lines[: n + 1])
        )
        return (
            "A branch on a value that depends on the input could not be proved to go one way all "
            "over the box. Use a box that keeps clear of it, or write it with torch.where."
            + lines[place]
        )
    return None
