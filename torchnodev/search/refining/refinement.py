"""The refinement loop, for `verify`'s box and for a sample of `evaluate` alike."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import NamedTuple

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import Deadline
from torchnodev.proof.cells import Cells
from torchnodev.proof.ledger import Ledger
from torchnodev.search.attack.replay import Counterexample
from torchnodev.search.faults import errors_as_faults
from torchnodev.search.parallel.workers import Workers
from torchnodev.search.refining.batching import BatchSizer, Budget
from torchnodev.search.slices import hull
from torchnodev.search.verifier import Examined, Verifier


class Step(NamedTuple):
    """A batch that the ledger has recorded, and the open cells that it left."""

    batch: Cells
    examined: Examined
    parts: Cells
    stuck: Cells


class _Task(NamedTuple):
    cells: Cells
    region: Box
    deadline: Deadline


def _examine(verifier: Verifier, task: _Task) -> tuple[Examined, float]:
    """What became of the cells, and the seconds that it took."""
    started = time.perf_counter()
    return verifier.examine(*task), time.perf_counter() - started


class Refinement:
    """Hands a ledger's open cells to workers, and records their answers in it.

    Without a `sizer`, each batch is as large as the method allows.
    """

    def __init__(
        self,
        verifier: Verifier,
        ledger: Ledger,
        max_iterations: float = math.inf,
        workers: int = 1,
        executor: Executor | None = None,
        sizer: BatchSizer | None = None,
    ) -> None:
        self.verifier, self.ledger, self._sizer = verifier, ledger, sizer
        self.workers = Workers(_examine, verifier, workers, executor)
        self.budget = Budget(max_iterations)
        self.counterexample: Counterexample | None = None
        self.verified_tube: Box | None = None  # The hull over time of the verified cells.
        self.reach_calls = 0

    def steps(self, deadline: Deadline) -> Iterator[Step | None]:
        """Go on until the queue is empty, a counterexample is found or the budget is spent.

        It yields after each batch, and yields None now and then while it waits for workers.
        """
        while self.counterexample is None:
            self._hand_out(deadline)
            if not self.ledger.running:
                return
            if self.reach_calls:  # Workers are slow to start, and one batch is often enough.
                self.workers.start()
            finished = self.workers.collect(deadline)
            yield finished and self._record(finished.task.cells, *finished.result())

    def _hand_out(self, deadline: Deadline) -> None:
        """Give every idle worker cells. A short queue is shared among them."""
        while self.ledger.queue.number and (idle := self.workers.idle):
            deadline.check()
            with errors_as_faults():
                batch = self.verifier.prover.method.batch
            most = min(batch, math.ceil(self.ledger.queue.number / idle))
            if self._sizer is not None:
                most = min(most, self._sizer.size(deadline.remaining))
            places = self.budget.draw(self.ledger.queue, most, batch)
            if not len(places):
                break
            self.ledger, cells = self.ledger.hand_out(places)
            self.workers.submit(_Task(cells, self.ledger.region, deadline))

    def _record(self, batch: Cells, examined: Examined, seconds: float) -> Step:
        self.counterexample, before = examined.counterexample, self.ledger
        # The tube comes first, so that it holds for all verified cells even after an interrupt.
        self.verified_tube = hull([self.verified_tube, examined.verified_tube])
        with errors_as_faults():
            self.ledger = before.record(batch, examined.margins, examined.sides)
        self.reach_calls += batch.number
        if self._sizer is not None:
            self._sizer.record(batch.number, seconds, self.ledger.verified[-1].number > 0)
        parts = self.ledger.queue.take(slice(before.queue.number, None))
        return Step(
            batch, examined, parts, self.ledger.stuck.take(slice(before.stuck.number, None))
        )
