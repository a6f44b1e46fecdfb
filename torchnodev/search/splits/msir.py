"""The TNODEV paper's MSIR: halve the side with the largest sensitivity times radius."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.ctmm_loop import is_loop
from torchnodev.bounds.forms import forward_forms
from torchnodev.bounds.jacobian import Dual, jacobian, push
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.search.splits.naive import naive
from torchnodev.search.splits.rule import Undecided


def msir(undecided: Undecided) -> Tensor:
    """A side's width times the largest entry in its column of the interval Jacobian."""
    widths = naive(undecided)
    scores = (widths * _jacobian(undecided).magnitude().amax(1)).masked_fill(widths == 0, 0)
    # Sides with no bound come first, the longest of them. So do all sides if none has a score.
    unbounded = ~scores.isfinite()
    scores = torch.where(unbounded.any(1, keepdim=True), widths * unbounded, scores)
    return torch.where(scores.amax(1, keepdim=True) > 0, scores, widths)


def _jacobian(undecided: Undecided) -> Box:
    """The field's if the model starts with a flow and is no loop, or else the whole model's."""
    graph, cells, deadline = undecided.graph, undecided.cells, undecided.deadline

    def field(flow: Flow, start: Dual) -> Dual:
        return push(flow.field, start, deadline)

    def euler_step(flow: Flow, start: Dual) -> Dual:
        """Stands in for the flow. A score needs no more, and a tube would cost a further call."""
        duration = flow.end - flow.start
        moves = (Box(duration * rate.lower, duration * rate.upper) for rate in field(flow, start))
        return Dual(*map(boxes.add, start, moves))

    # In a loop, a controller may read a side that the field does not.
    first = None if is_loop(graph) else _leading_flow(graph, cells.lower)
    if first is None:
        return jacobian(graph, cells, deadline, euler_step)
    return jacobian(
        replace(graph, nodes=graph.nodes[: first + 1], output=first), cells, deadline, field
    )


def _leading_flow(graph: Graph, like: Tensor) -> int | None:
    """The first flow's place, if it starts from every input as it is, and from constants."""
    for index, node in enumerate(graph.nodes):
        if isinstance(node, Flow):
            start = forward_forms(graph.nodes[:index], [0], like).get(node.source)
            if start is None:
                return None
            matrix = start.centre[:-1]
            copies = ((matrix == 0) | (matrix == 1)).all() and (matrix.sum(0) <= 1).all()
            return index if copies and matrix.any(1).all() else None
    return None
