"""The refinement loop: bound a batch, keep what is proved, attack and halve the rest."""

from collections.abc import Callable

import torch

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline
from torchnodev.search.cells import Cells, Ledger, gather
from torchnodev.search.falsifier import Counterexample
from torchnodev.search.problem import Examined, Problem

# Once a proof is out of reach, a counterexample may still turn up in this many more batches.
_GRACE = 8


class Refinement:
    """The state of one search. At any moment, verified and open cells together cover the box."""

    def __init__(self, problem: Problem, cells: Cells) -> None:
        self.problem = problem
        self.ledger = Ledger(cells, (cells.take(slice(0)),))
        self.enclosure: Box | None = None
        self.counterexample: Counterexample | None = None
        self.obstacle: str | None = None  # Why no proof can be found, once that is known.
        self.iterations = self.reach_calls = self.verified_cells = 0
        self.verified_fraction = 0.0

    def run(self, deadline: Deadline, max_iterations: int, report: Callable[[], None]) -> None:
        """Go on until the queue is empty, a counterexample is found or a limit is reached."""
        while self.ledger.queue.number and self.iterations < max_iterations:
            if self.counterexample is not None:
                break
            deadline.check()
            batch, waiting = self.ledger.queue.split_worst(self.problem.method.batch)
            examined = self.problem.examine(batch, deadline)
            self._absorb(examined, waiting)
            if self.obstacle is None:
                self.obstacle = self._find_obstacle(examined, deadline)
                if self.obstacle is not None:
                    max_iterations = min(max_iterations, self.iterations + _GRACE)
            report()

    def _absorb(self, examined: Examined, waiting: Cells) -> None:
        self.ledger = Ledger(
            gather([waiting, examined.halves]),
            (*self.ledger.verified, examined.verified),
            (*self.ledger.verified_outputs, examined.verified_outputs),
            (*self.ledger.stuck, examined.stuck),
        )
        if self.iterations == 0:
            self.enclosure = examined.outputs
        self.counterexample = self.counterexample or examined.counterexample
        self.iterations += 1
        self.reach_calls += examined.reach_calls
        self.verified_cells += examined.verified.number
        self.verified_fraction += examined.verified.share.sum().item()

    def _find_obstacle(self, examined: Examined, deadline: Deadline) -> str | None:
        if examined.stuck.number:
            return (
                f"The cell at {_brief(examined.stuck.lower[0])} is undecided and too small to "
                "halve: the margin there is within the method's error of zero, or has no bound."
            )
        unbounded = examined.halves.take(examined.halves.margin == -torch.inf)
        # Now and then, see whether halving can help at all: try a single point.
        if unbounded.number and self.iterations.bit_count() == 1 and self.iterations > 1:
            point = unbounded.middle[-1:]
            self.reach_calls += 1
            box = self.problem.method.bound(Box(point, point), deadline).box
            if not (box.upper - box.lower).isfinite().all():
                return (
                    f"No bound was found even for the single input {_brief(point[0])}. Look for a "
                    "NaN weight, a blow-up, a very stiff field, or a log, root or division at the "
                    "edge of its domain."
                )
        return None


def _brief(point: torch.Tensor) -> str:
    return f"[{', '.join(f'{x:.6g}' for x in point[:6].tolist())}{', …' * (len(point) > 6)}]"
