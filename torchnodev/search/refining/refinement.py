"""The refinement loop: bound a batch, keep what is proved, attack and halve the rest."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from typing import NamedTuple

import torch

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.limits import MAX_CELL_ENTRIES
from torchnodev.deadline import Deadline
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.checks.guard import PointRun
from torchnodev.results.wording import brief
from torchnodev.search.attack.disturbed import FINE_PIECES, DisturbedFalsifier
from torchnodev.search.attack.falsifier import Counterexample
from torchnodev.search.attack.straying import straying_warnings
from torchnodev.search.diagnosis import blame_branch, disturbance_at, explain, obstacle_at
from torchnodev.search.faults import Fault, errors_as_faults
from torchnodev.search.parallel.workers import Workers
from torchnodev.search.problem import Examined, Problem
from torchnodev.search.refining.batching import Budget, Pace
from torchnodev.search.refining.cells import Cells, Ledger, gather
from torchnodev.search.refining.slices import hull

# Once a proof is out of reach, a counterexample may still turn up in this many more iterations.
_GRACE = 8
_SHORT_GRACE = 1  # Past a size limit each cell is slow, and NaN everywhere violates nothing.
# Past a size limit, the share of the gap to a proof that the first halvings must close.
_LEAST_GAIN = 0.02
# A proof waits no longer than this for the estimate of the solver's error.
_SOLVER_SECONDS = 10.0


class _Task(NamedTuple):
    cells: Cells
    deadline: Deadline


def _examine(problem: Problem, task: _Task) -> tuple[Examined, float]:
    """What became of the cells, and the seconds that it took."""
    started = time.perf_counter()
    return problem.examine(*task), time.perf_counter() - started


class Refinement:
    """The state of one search. At any moment, verified and open cells together cover the box."""

    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        max_iterations: int,
        workers: int,
        executor: Executor | None,
        is_saved: bool = False,
    ) -> None:
        self.problem, self.ledger = problem, ledger
        self.workers = Workers(_examine, problem, workers, executor)
        self.budget = Budget(max_iterations)
        self.samples: torch.Tensor | None = None
        self.enclosure: Box | None = None
        self.tube: Box | None = None  # Over the unsplit box, like the enclosure.
        self.counterexample: Counterexample | None = None
        self.obstacle: str | None = None  # Why no proof can be found, once that is known.
        self.warnings: list[str] = []
        self.guard_warnings: list[str] = []
        self.method_used: str | None = None
        self.size_limit: str | None = None
        self._first_margin = -math.inf
        self.reach_calls = self.failed_runs = 0
        verified = gather(ledger.verified)
        self.verified_cells, self.verified_fraction = verified.number, verified.share.sum().item()
        self._pace = Pace(is_saved)
        # In a long loop a single point costs as much as a batch of cells.
        self._next_probe, self._next_point = 16 if problem.graph.is_long_loop else 2, 2
        self._closest: torch.Tensor | None = None

    def attack(self, whole: Box, deadline: Deadline) -> None:
        with errors_as_faults():
            attack = self.problem.falsifier.attack(whole, deadline, thorough=True)
        self.samples, self.counterexample = attack.outputs, attack.counterexample
        self._closest, self.failed_runs = attack.closest, attack.failures

    @property
    def is_undecided(self) -> bool:
        return self.counterexample is None and self.ledger.open_count > 0

    def run(self, deadline: Deadline, report: Callable[[], None], save: Callable[[], None]) -> None:
        """Go on until the queue is empty, a counterexample is found or a limit is reached.

        `report` is called after each batch, and `save` also while the workers are waited for.
        """
        while self.counterexample is None:
            save()
            self._hand_out(deadline)
            if not self.ledger.running:
                break
            if self.reach_calls:  # One batch did not settle it.
                self.workers.start()
            finished = self.workers.collect(deadline)
            if finished is None:
                continue
            examined, seconds = finished.result()
            self._absorb(finished.task.cells, examined)
            self._pace.record(finished.task.cells.number, seconds, examined.verified.number > 0)
            if self.obstacle is None and self.counterexample is None:
                with errors_as_faults():
                    self.obstacle = self._find_obstacle(examined, deadline)
                if self.obstacle is not None:
                    has_no_value = self.samples is not None and not len(self.samples)
                    grace = _SHORT_GRACE if self.size_limit or has_no_value else _GRACE
                    self.budget.limit = min(self.budget.limit, self.budget.iterations + grace)
            report()

    def check_solver(self, whole: Box, real: PointRun | None, deadline: Deadline) -> None:
        """After a proof: warn if the model's own solver strays by more than the margin."""
        if self.counterexample is not None or self.ledger.open_count:
            return
        centre = whole.lower / 2 + whole.upper / 2
        points = centre if self._closest is None else torch.cat([centre, self._closest])
        margin = torch.cat([cells.margin for cells in self.ledger.verified]).min().item()
        soon = Deadline(min(_SOLVER_SECONDS, deadline.remaining))
        self.warnings += straying_warnings(self.problem.spec, points, real, margin, soon)

    def reason(self, limit: str, deadline: Deadline) -> str:
        """Why there is no proof, for a search that has stopped at a limit."""
        if self.obstacle or not self.is_undecided:
            return self.obstacle or limit
        if self.size_limit is not None:
            return f"{limit} {self.size_limit}"
        cells = self.ledger.open_cells()
        # A failure to find the cause must not lose the result.
        with suppress(Fault, UnsupportedModelError), errors_as_faults():
            return f"{limit} {explain(self.problem, cells, self.verified_fraction, deadline)}"
        return limit

    def _require_room(self) -> None:
        number = self.verified_cells + self.ledger.open_count
        width = self.problem.graph.input_size + self.problem.graph.output_size
        if 2 * number * width > MAX_CELL_ENTRIES:
            raise Fault(f"The memory limit of a search was reached, at {number:,} cells.")

    def _hand_out(self, deadline: Deadline) -> None:
        """Give every idle worker cells. A short queue is shared among them."""
        while self.ledger.queue.number and (idle := self.workers.idle):
            deadline.check()
            self._require_room()
            with errors_as_faults():
                batch = self.problem.method.batch
            ledger = self.ledger
            most = min(batch, self._pace.size(deadline.remaining))
            most = min(most, math.ceil(ledger.queue.number / idle))
            cells, waiting = self.budget.draw(ledger.queue, most, batch)
            if not cells.number:
                break
            self.ledger = ledger._replace(queue=waiting, running=(*ledger.running, cells))
            self.workers.submit(_Task(cells, deadline))

    def _absorb(self, cells: Cells, examined: Examined) -> None:
        self.counterexample = examined.counterexample
        self.ledger = Ledger(
            gather([self.ledger.queue, examined.halves]),
            (*self.ledger.verified, examined.verified),
            (*self.ledger.verified_outputs, examined.verified_outputs),
            (*self.ledger.stuck, examined.stuck) if examined.stuck.number else self.ledger.stuck,
            tuple(other for other in self.ledger.running if other is not cells),
            hull([self.ledger.verified_tube, examined.verified_tube]),
        )
        self.size_limit = self.size_limit or examined.size_limit
        if not self.reach_calls and examined.halves.number:
            self._first_margin = float(examined.halves.margin.min())
        if cells.share[0] == 1:
            self.enclosure, self.tube = examined.outputs, examined.tube
        if self.method_used in (None, "interval"):  # Only from there does `auto` go on to another.
            self.method_used = examined.method_used
        self.reach_calls += examined.reach_calls
        self.verified_cells += examined.verified.number
        self.verified_fraction += examined.verified.share.sum().item()

    def _find_obstacle(self, examined: Examined, deadline: Deadline) -> str | None:
        if self.problem.graph.is_disturbed and (
            cause := self._blame_disturbance(examined, deadline)
        ):
            return cause
        if examined.stuck.number:
            return blame_branch(self.problem, examined.stuck.box.take(slice(1)), deadline) or (
                f"The cell at {brief(examined.stuck.lower[0])} is undecided and too small to "
                "halve: the margin there is within the method's error of zero, or has no bound."
            )
        halves = examined.halves
        doubtful = halves if examined.is_coarse else halves.take(halves.margin == -torch.inf)
        # Now and then, see whether halving can help at all: try a single point.
        if not doubtful.number or self.budget.iterations < self._next_probe:
            return None
        self._next_probe = 4 * self.budget.iterations
        if self.size_limit is not None and self._halving_is_futile():
            return f"{self.size_limit} Halving gains next to nothing in so many inputs."
        return obstacle_at(self.problem, self.problem.middle(doubtful.box)[-1:], deadline)

    def _blame_disturbance(self, examined: Examined, deadline: Deadline) -> str | None:
        """Now and then, try a single point. If that is undecided, attack it with finer signals."""
        cells, iterations = gather([examined.halves, examined.stuck]), self.budget.iterations
        if not cells.number or not (examined.stuck.number or iterations >= self._next_point):
            return None
        self._next_point = 2 * iterations
        problem, point = self.problem, self.problem.middle(cells.box)[cells.margin.argmin()][None]
        if cause := disturbance_at(problem, point, deadline):
            finer = DisturbedFalsifier(problem.graph, problem.property, problem.seed, FINE_PIECES)
            cell = problem.cut(cells.box.take(cells.margin.argmin()[None]))
            self.counterexample = finer.attack(cell, deadline, thorough=True).counterexample
        return cause

    def _halving_is_futile(self) -> bool:
        """Whether many inputs vary, and halving has closed hardly any of the first bound's gap."""
        cells = self.ledger.open_cells()
        if self.verified_cells or self.problem.has_few_inputs(cells.box):
            return False
        return not cells.margin.max() > (1 - _LEAST_GAIN) * self._first_margin
