"""The rules that propose where to halve a cell. A poor choice costs time, never soundness."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.ctmm_loop import is_loop
from torchnodev.bounds.forms import forward_forms
from torchnodev.bounds.jacobian import Dual, chain_rule, jacobian
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.method import Bounds, Method
from torchnodev.bounds.table import WITHOUT_LINEAR_FORM
from torchnodev.deadline import Deadline
from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Flow, Graph
from torchnodev.proof.cells import Cells

_TIE = 1e-12  # Scores that agree this closely count as equal.
# Halving a side shrinks the errors that it feeds, but its own coefficient only moves the bound of
# the half that was better already. So the coefficient counts for less.
_SLOPE_WEIGHT = 0.1
_STEP = 1e-4  # Of the finite differences, relative to 1 + |centre|.
_NOISE = 1e-11  # A smaller relative change in the width counts as none.


class Undecided(NamedTuple):
    """Cells with their bounds, and for each the output whose lower bound fails the property."""

    cells: Box
    bounds: Bounds
    failing: Tensor
    method: Method
    deadline: Deadline
    graph: Graph  # The model's own. The method's has the margins in front of its output.

    def failing_slopes(self) -> Tensor | None:
        """The failing output's (cells, inputs) change from a cell's centre to each side."""
        if self.bounds.linear is None:
            return None
        places = torch.arange(len(self.failing), device=self.failing.device)
        return self.bounds.linear.slopes[places, :, self.failing]


# Gives each side of each cell a score. The highest is halved, and the first among equals.
SplitRule = Callable[[Undecided], Tensor]


def best_sides(cells: Box, scores: Tensor, rounds: int) -> Tensor:
    """(cells, rounds): the divisible sides with the highest scores. A cut halves a side's score."""
    divisible, sides = Cells.of(cells).divisible(), []
    for _ in range(rounds):
        own = scores.nan_to_num(0.0).clamp(min=0).masked_fill(~divisible, -1.0)
        sides.append((own >= own.amax(1, keepdim=True) * (1 - _TIE)).int().argmax(1))
        scores = scores / (1 + torch.nn.functional.one_hot(sides[-1], scores.shape[1]))
    return torch.stack(sides, 1)


def naive(undecided: Undecided) -> Tensor:
    """A side's length."""
    return undecided.cells.upper - undecided.cells.lower


def influence(undecided: Undecided) -> Tensor:
    """A side's own coefficient, plus its part of the relaxation errors."""
    slopes, linear = undecided.failing_slopes(), undecided.bounds.linear
    if slopes is None or linear is None:
        return naive(undecided)
    own = slopes.abs()
    lower, upper = (end.gather(1, undecided.failing[:, None]) for end in undecided.bounds.box)
    errors = ((upper - lower) / 2 - own.sum(1, keepdim=True)).abs()
    blame = linear.blame / linear.blame.sum(1, keepdim=True)
    scores = _SLOPE_WEIGHT * own + errors * blame.nan_to_num(0.0)
    # Where there is no bound, the errors made on the way to its failure are all that is known.
    for fallback in (blame, naive(undecided)):
        scores = torch.where(scores.sum(1, keepdim=True) > 0, scores, fallback)
    return scores


def msir(undecided: Undecided) -> Tensor:
    """The TNODEV paper's MSIR: a side's width times the largest entry in its Jacobian column."""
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
        return chain_rule(flow.field, start, deadline)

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


def ing(undecided: Undecided) -> Tensor:
    """The TNODEV paper's ING: |∂w/∂c|, for the sum w of the output's widths and the centre c.

    As published it ignores the sides' lengths, so it can halve one side for ever.
    """
    cells = undecided.cells
    size = cells.lower.shape[1]
    chunk = max(CHUNK_ENTRIES // (size * (size + 1)), 1)
    return torch.cat([_gradient(undecided, part) for part in cells.chunks(chunk)])


def _gradient(undecided: Undecided, cells: Box) -> Tensor:
    count, size = cells.lower.shape
    steps = _STEP * (1 + cells.ball().centre.abs())
    # The cell itself is the last probe, so that all share a solver's steps and their error.
    moves = torch.nn.functional.pad(steps.diag_embed(), (0, 0, 0, 1))
    probes = Box(*((end[:, None] + moves).flatten(0, 1) for end in cells))
    lower, upper = undecided.method.bound(probes, undecided.deadline).box
    # The property's margins come before the model's own output.
    widths = (upper - lower)[:, -undecided.graph.output_size :].sum(1).reshape(count, size + 1)
    changes = (widths[:, :-1] - widths[:, -1:]).abs()
    return changes.masked_fill(changes <= _NOISE * widths[:, -1:], 0) / steps


def _auto(undecided: Undecided) -> Tensor:
    return msir(undecided) if undecided.bounds.linear is None else influence(undecided)


SPLITS: dict[str, SplitRule] = {
    "auto": _auto,
    "influence": influence,
    "ing": ing,
    "msir": msir,
    "naive": naive,
}


def require_compatible(method: str, split: str) -> None:
    if split == "influence" and method in WITHOUT_LINEAR_FORM:
        raise SpecificationError(
            f"The split rule 'influence' reads a bound's linear form, and the method {method!r} "
            "gives none. Use split='msir' or split='auto', or method='auto'."
        )
