"""A box through a flow by continuous-time mixed monotonicity, with a tube of its own.

The Jacobian bounds must hold wherever the decomposition function is evaluated: on the embedded
solution, which in turn depends on them. So for each stretch of time, guess a tube, solve, and
widen the guess until the solution stays inside. Where that fails, halve the stretch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.embedding import Decomposition, Passage, solve_embedding
from torchnodev.bounds.jacobian import jacobian
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Flow, Graph

_GUESSES = 4  # Of the tube, before a stretch is halved.
_HALVINGS = 5
_WIDENING = 0.2  # The first guess's room, as a share of how far the solution went. It then doubles.


class FlowTube(NamedTuple):
    """The states of one flow. From the stretch in which a cell is lost, its boxes are NaN."""

    times: Tensor  # (stretches + 1,), from the flow's start to its end.
    boxes: Box  # (cells, stretches, size): the states at every instant between two times.
    end: Box  # (cells, size)


def mixed_monotone_flow(flow: Flow, start: Box, stretches: int, deadline: Deadline) -> FlowTube:
    """Enclose the flow from the (cells, size) box, up to the solver's tolerance."""
    duration, swept = (flow.end - flow.start) / stretches, []
    with torch.no_grad():
        for _ in range(stretches):
            start, box = _cross(flow.field, start, duration, _HALVINGS, deadline)
            swept.append(box)
    like = start.lower
    times = torch.linspace(
        flow.start, flow.end, stretches + 1, dtype=like.dtype, device=like.device
    )
    return FlowTube(times, Box(*(torch.stack(ends, 1) for ends in zip(*swept, strict=True))), start)


def _cross(field: Graph, start: Box, duration: float, halvings: int, deadline: Deadline) -> Passage:
    """One stretch, in halves for the cells that need it."""
    passage, retry = _settle(field, start, duration, deadline)
    if halvings and len(retry):
        first = _cross(field, start.take(retry), duration / 2, halvings - 1, deadline)
        second = _cross(field, first.end, duration / 2, halvings - 1, deadline)
        _store(passage, retry, Passage(second.end, _join(first.swept, second.swept)))
    return passage


def _settle(
    field: Graph, start: Box, duration: float, deadline: Deadline
) -> tuple[Passage, Tensor]:
    """The passage, NaN where no tube was found, and the cells that a shorter stretch may save."""
    blank = [torch.full_like(start.lower, math.nan) for _ in range(4)]
    settled = Passage(Box(*blank[:2]), Box(*blank[2:]))
    cells = _is_finite(start).nonzero()[:, 0]  # Those still in search of a tube.
    retry = [cells[:0]]
    if not len(cells):
        return settled, cells
    tube = start.take(cells)
    slopes = jacobian(field, tube, deadline)
    for guess in range(_GUESSES):
        decomposition = Decomposition.of(slopes)
        exists = decomposition.exists()
        if guess:  # The first guess is the start itself, which no shorter stretch avoids.
            retry.append(cells[~exists])
        cells, tube, decomposition = cells[exists], tube.take(exists), decomposition.take(exists)
        if not len(cells):
            break
        begin, steepness = start.take(cells), float(slopes.take(exists).magnitude().max())
        passage = solve_embedding(field, decomposition, begin, duration, steepness, deadline)
        swept, solved = passage.swept, _is_finite(passage.swept)
        valid = ((tube.lower <= swept.lower) & (swept.upper <= tube.upper)).all(1)
        if not valid.all():
            tube = _widened(swept, begin, _WIDENING * 2**guess)
            slopes = jacobian(field, tube, deadline)
            # Where signs are stable, the wider tube asks for the very same decomposition.
            valid |= solved & decomposition.suits(slopes)
        _store(settled, cells[valid], Passage(passage.end.take(valid), swept.take(valid)))
        rest = solved & ~valid
        if not rest.any():
            return settled, torch.cat(retry)
        cells, tube, slopes = cells[rest], tube.take(rest), slopes.take(rest)
    return settled, torch.cat([*retry, cells])


def _widened(swept: Box, start: Box, share: float) -> Box:
    """More room on the sides where the solution left its start, and none on the others."""
    return Box(
        swept.lower - share * (start.lower - swept.lower),
        swept.upper + share * (swept.upper - start.upper),
    )


def _is_finite(box: Box) -> Tensor:
    return (box.upper - box.lower).isfinite().all(1)


def _join(first: Box, second: Box) -> Box:
    return Box(torch.minimum(first.lower, second.lower), torch.maximum(first.upper, second.upper))


def _store(whole: Passage, cells: Tensor, part: Passage) -> None:
    for target, source in zip(whole, part, strict=True):
        target.lower[cells], target.upper[cells] = source
