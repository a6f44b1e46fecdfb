"""A box through a flow by continuous-time mixed monotonicity, with a tube of its own.

The Jacobian bounds must hold wherever the decomposition function is evaluated: on the embedded
solution, which in turn depends on them. So for each stretch of time, guess a tube, solve, and
widen the guess until the solution stays inside. Where that fails, halve the stretch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.embedding import Decomposition, Passage, solve_embedding
from torchnodev.bounds.jacobian import jacobian
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Flow, Graph

_GUESSES = 4  # Of the tube, before a stretch is halved.
_HALVINGS = 5
_MOST_FORCED_STEPS = 32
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
    passage, retry = _find_tube(field, start, duration, deadline)
    if halvings and len(retry):
        first = _cross(field, start.take(retry), duration / 2, halvings - 1, deadline)
        second = _cross(field, first.end, duration / 2, halvings - 1, deadline)
        _store(passage, retry, Passage(second.end, boxes.hull(first.swept, second.swept)))
    return passage


def _find_tube(
    field: Graph, start: Box, duration: float, deadline: Deadline
) -> tuple[Passage, Tensor]:
    """The passage, NaN where no tube was found, and the cells that a shorter stretch may save."""
    blank = [torch.full_like(start.lower, math.nan) for _ in range(4)]
    found = Passage(Box(*blank[:2]), Box(*blank[2:]))
    cells = start.is_finite().nonzero()[:, 0]  # Those still in search of a tube.
    retry = [cells[:0]]
    if not len(cells):
        return found, cells
    tube = start.take(cells)
    derivatives = jacobian(field, tube, deadline)
    for guess in range(_GUESSES):
        decomposition = Decomposition.of(derivatives)
        exists = decomposition.exists()
        if guess:  # The first guess is the start itself, which no shorter stretch avoids.
            retry.append(cells[~exists])
        cells, tube, decomposition = cells[exists], tube.take(exists), decomposition.take(exists)
        if not len(cells):
            break
        begin = start.take(cells)
        steps = float(_forced_steps(derivatives.take(exists), duration).max())
        passage = solve_embedding(field, decomposition, begin, duration, steps, deadline)
        swept, solved = passage.swept, passage.swept.is_finite()
        valid = ((tube.lower <= swept.lower) & (swept.upper <= tube.upper)).all(1)
        if not valid.all():
            tube = _widened(swept, begin, _WIDENING * 2**guess)
            derivatives = jacobian(field, tube, deadline)
            # Where signs are stable, the wider tube asks for the very same decomposition.
            is_resolved = _forced_steps(derivatives, duration) <= 2 * steps
            valid |= solved & is_resolved & decomposition.suits(derivatives)
        _store(found, cells[valid], Passage(passage.end.take(valid), swept.take(valid)))
        rest = solved & ~valid
        if not rest.any():
            return found, torch.cat(retry)
        cells, tube, derivatives = cells[rest], tube.take(rest), derivatives.take(rest)
    return found, torch.cat([*retry, cells])


def _forced_steps(jacobian: Box, duration: float) -> Tensor:
    """No error estimate sees a brief pulse that a step jumps over, but the Jacobian bounds do."""
    steepness = jacobian.magnitude().amax((1, 2)).nan_to_num(math.inf)
    return (steepness * duration).clamp(1, _MOST_FORCED_STEPS)


def _widened(swept: Box, start: Box, share: float) -> Box:
    """More room on the sides where the solution left its start, and none on the others."""
    return Box(
        swept.lower - share * (start.lower - swept.lower),
        swept.upper + share * (swept.upper - start.upper),
    )


def _store(whole: Passage, cells: Tensor, part: Passage) -> None:
    for target, source in zip(whole, part, strict=True):
        target.lower[cells], target.upper[cells] = source
