"""All that can be spent on one cell: optimised slopes, narrower boxes, then branching."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown.ascent import Ascent
from torchnodev.bounds.crown.branching import branch
from torchnodev.bounds.crown.condensed import condense, fits
from torchnodev.bounds.crown.narrowing import Narrowing
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.crown.opened import CLEARANCE, Opened, Questions
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.bounds.method import Goal
from torchnodev.deadline import Deadline, OutOfTime

_STEPS = 20
_ROUNDS = 20
_WORTHWHILE = 0.04  # The share of the gap that a round of narrowing must close to earn another.
_NARROWED_ENTRIES = 2**18  # The ReLUs that are narrowed, times the widest node's size.


def tighten(network: Network, cell: Box, goal: Goal, deadline: Deadline) -> Tensor:
    """Lower bounds on the goal's rows over a (1, inputs) cell: the best found by the deadline."""
    values = cell.lower.new_full((goal.rows,), -math.inf)
    with suppress(OutOfTime):
        relaxed = network.relax(cell, deadline, tighten=True)
        values = goal.values(relaxed.boxes[network.graph.output])[0].clone()
        opened = Opened.of(network, relaxed, goal.rows)
        if not values.isfinite().all() or not fits(opened):
            return values
        ascent = Ascent(opened, condense(opened, deadline))
        for rows in opened.rows.entries.split(max(CHUNK_ENTRIES // 8 // network.widest, 1)):
            _, tuned = ascent.climb(opened.ask(opened.relu_count + rows), _STEPS, deadline)
            values[rows] = values[rows].fmax(opened.prove(tuned, deadline))
        if opened.relu_count:
            _raise_rows(ascent, values, goal, deadline)
    return values


def _raise_rows(ascent: Ascent, values: Tensor, goal: Goal, deadline: Deadline) -> None:
    """Raise `values` in place, until the goal is met or out of reach."""
    lost = torch.zeros_like(values, dtype=torch.bool)
    while True:
        hopes = values.masked_fill(lost, -math.inf)
        margin = goal.combine(hopes)
        if not -math.inf < margin < 0:
            return
        row = int((hopes - margin).abs().argmin())  # The one that holds the margin down.
        if values[row] < CLEARANCE and _prove_row(ascent, ascent.opened.relu_count + row, deadline):
            values[row] = CLEARANCE
        else:
            lost[row] = True


def _prove_row(ascent: Ascent, place: int, deadline: Deadline) -> bool:
    """Whether no input takes the row to CLEARANCE or below. The boxes hold for such inputs only."""
    bound, root = _optimised(ascent, place, deadline)
    lowest, highest = ascent.lowest(root), ascent.lowest(root._replace(forms=-root.forms))
    radius = max(-float(lowest.bound + highest.bound) / 2, CLEARANCE)
    costs = (lowest.coefficients[0].abs() * ascent.height)[: ascent.opened.relu_count]
    count = min(len(costs), _NARROWED_ENTRIES // ascent.opened.network.widest)
    narrowing = Narrowing(costs.topk(count).indices, place, radius)
    # In a shallow network the boxes are close already, and narrowing a few of them gains nothing.
    pays = count == len(costs) or len(ascent.opened.relus) > 2
    for _ in range(_ROUNDS if pays else 0):
        opened = narrowing.round(ascent, deadline)
        if opened is None:
            return True
        ascent, gap = Ascent(opened, ascent.layers), -bound
        bound, root = _optimised(ascent, place, deadline)
        if bound > CLEARANCE:
            return True
        if not bound + gap > _WORTHWHILE * gap:
            break
    return branch(ascent, root, deadline)


def _optimised(ascent: Ascent, place: int, deadline: Deadline) -> tuple[float, Questions]:
    question = ascent.opened.ask(ascent.opened.rows.entries.new_tensor([place]))
    _, question = ascent.climb(question, _STEPS, deadline)
    return float(ascent.opened.prove(question, deadline)), question
