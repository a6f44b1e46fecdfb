"""One sample that its batch left undecided: attack it, then tighten."""

import math
from contextlib import suppress
from typing import NamedTuple

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.search.attack.replay import Counterexample
from torchnodev.search.modes import plain_torch
from torchnodev.search.problem import Problem
from torchnodev.search.refining.cells import Cells, gather

_MOST_CELLS = 2**16  # Open at once.


class Decision(NamedTuple):
    """`margin` is the counterexample's, or else a lower bound, which is −∞ if none was found."""

    margin: float
    counterexample: Counterexample | None = None


def refine_sample(
    problem: Problem, cell: Box, deadline: Deadline, *, is_bounded: bool = True
) -> Decision:
    """Decide a (1, inputs) cell, or give up at the deadline or once hope is lost.

    `is_bounded` says that the method's own bound has been tried on it, in vain.
    """
    margin = -math.inf
    with plain_torch(), suppress(OutOfTime):
        if problem.has_few_inputs(cell):
            found = problem.falsifier.attack(cell, deadline, thorough=True).counterexample
            return _falsified(found) if found else _bisect(problem, cell, deadline)
        if found := problem.attack_rows(cell, deadline):
            return _falsified(found)
        if not is_bounded and (margin := float(problem.margin(cell, deadline))) >= 0:
            return Decision(margin)
        margin = max(margin, problem.branched_margin(cell, deadline))
        # Where branching has given up, a counterexample is the likelier answer.
        if -math.inf < margin < 0 and (found := problem.attack_rows(cell, deadline, thorough=True)):
            return _falsified(found)
    return Decision(margin)


def _bisect(problem: Problem, cell: Box, deadline: Deadline) -> Decision:
    queue, margins = Cells.whole(cell), []
    with suppress(OutOfTime):
        while 0 < queue.number <= _MOST_CELLS:
            deadline.check()
            order, batch = queue.margin.argsort(stable=True), problem.method.batch
            examined = problem.examine(queue.take(order[:batch]), deadline, cell)
            if examined.counterexample:
                return _falsified(examined.counterexample)
            if examined.stuck.number:
                break
            margins += examined.verified.margin.tolist()
            queue = gather([queue.take(order[batch:]), examined.halves])
    return Decision(float(queue.margin.min()) if queue.number else min(margins))


def _falsified(found: Counterexample) -> Decision:
    return Decision(found.margin, found)
