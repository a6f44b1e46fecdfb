"""`verify`'s search: a first attack, the refinement loop, and a watch for what blocks a proof."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress

import torch

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.limits import MAX_CELL_ENTRIES
from torchnodev.deadline import Deadline
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.checks.guard import PointRun
from torchnodev.proof.cells import gather
from torchnodev.proof.ledger import Ledger
from torchnodev.results.wording import brief
from torchnodev.search.attack.disturbed import FINE_PIECES, DisturbedFalsifier
from torchnodev.search.attack.solver_error import solver_error_warnings
from torchnodev.search.diagnosis import blame_branch, disturbance_at, explain, obstacle_at
from torchnodev.search.faults import Fault, errors_as_faults
from torchnodev.search.refining.batching import BatchSizer
from torchnodev.search.refining.refinement import Refinement, Step
from torchnodev.search.verifier import Verifier

# Once a proof is out of reach, a counterexample may still turn up in this many more iterations.
_FURTHER_ITERATIONS = 8
# Fewer if a size limit makes each cell slow, or if no sampled input gave a value to attack.
_FEW_FURTHER_ITERATIONS = 1
# Past a size limit, the share of the gap to a proof that the first halvings must close.
_LEAST_GAIN = 0.02
# A proof waits no longer than this for the estimate of the solver's error.
_SOLVER_SECONDS = 10.0


class BoxSearch(Refinement):
    """A refinement that also gathers what a `Result` tells besides its verdict."""

    def __init__(
        self,
        verifier: Verifier,
        ledger: Ledger,
        max_iterations: int,
        workers: int,
        executor: Executor | None,
        is_saved: bool = False,
    ) -> None:
        super().__init__(verifier, ledger, max_iterations, workers, executor, BatchSizer(is_saved))
        self.samples: torch.Tensor | None = None
        self.enclosure: Box | None = None
        self.tube: Box | None = None  # Over the unsplit box, like the enclosure.
        self.obstacle: str | None = None  # Why no proof can be found, once that is known.
        self.warnings: list[str] = []
        self.guard_warnings: list[str] = []
        self.method_used: str | None = None
        self.size_limit: str | None = None
        self._first_margin = -math.inf
        self.failed_runs = 0
        verified = gather(ledger.verified)
        self.verified_cells, self.verified_fraction = verified.number, verified.share.sum().item()
        # In a long loop a single point costs as much as a batch of cells.
        self._next_probe, self._next_point = 16 if verifier.graph.is_long_loop else 2, 2
        self._closest: torch.Tensor | None = None

    def attack(self, whole: Box, deadline: Deadline) -> None:
        with errors_as_faults():
            attack = self.verifier.falsifier.attack(whole, deadline, thorough=True)
        self.samples, self.counterexample = attack.outputs, attack.counterexample
        self._closest, self.failed_runs = attack.closest, attack.failures

    @property
    def is_undecided(self) -> bool:
        return self.counterexample is None and self.ledger.open_count > 0

    def run(self, deadline: Deadline, report: Callable[[], None], save: Callable[[], None]) -> None:
        """Go on until the queue is empty, a counterexample is found or a limit is reached.

        `report` is called after each batch, and `save` also while the workers are waited for.
        """
        save()
        for step in self.steps(deadline):
            if step is not None:
                self._note(step)
                self._stop_soon_if_blocked(step, deadline)
                report()
            save()
            self._require_room()

    def check_solver(self, whole: Box, real: PointRun | None, deadline: Deadline) -> None:
        """After a proof: warn if the model's own solver has an error above the margin."""
        proof = self.ledger.proof()
        if self.counterexample is not None or proof is None:
            return
        centre = whole.lower / 2 + whole.upper / 2
        points = centre if self._closest is None else torch.cat([centre, self._closest])
        soon = Deadline(min(_SOLVER_SECONDS, deadline.remaining))
        self.warnings += solver_error_warnings(self.verifier.spec, points, real, proof.margin, soon)

    def reason(self, limit: str, deadline: Deadline) -> str:
        """Why there is no proof, for a search that has stopped at a limit."""
        if self.obstacle or not self.is_undecided:
            return self.obstacle or limit
        if self.size_limit is not None:
            return f"{limit} {self.size_limit}"
        cells = self.ledger.open_cells()
        # A failure to find the cause must not lose the result.
        with suppress(Fault, UnsupportedModelError), errors_as_faults():
            return f"{limit} {explain(self.verifier, cells, self.verified_fraction, deadline)}"
        return limit

    def _require_room(self) -> None:
        number = self.verified_cells + self.ledger.open_count
        width = self.verifier.graph.input_size + self.verifier.graph.output_size
        if self.is_undecided and self.ledger.queue.number and 2 * number * width > MAX_CELL_ENTRIES:
            raise Fault(f"The memory limit of a search was reached, at {number:,} cells.")

    def _note(self, step: Step) -> None:
        examined, verified = step.examined, self.ledger.verified[-1]
        self.size_limit = self.size_limit or examined.size_limit
        if self.reach_calls == step.batch.number and step.parts.number:
            self._first_margin = float(step.parts.margin.min())
        if step.batch.share[0] == 1:
            self.enclosure, self.tube = examined.margins.outputs, examined.tube
        if self.method_used in (None, "interval"):  # Only from there does `auto` go on to another.
            self.method_used = examined.method_used
        self.verified_cells += verified.number
        self.verified_fraction += verified.share.sum().item()

    def _stop_soon_if_blocked(self, step: Step, deadline: Deadline) -> None:
        if self.obstacle is not None or self.counterexample is not None:
            return
        with errors_as_faults():
            self.obstacle = self._find_obstacle(step, deadline)
        if self.obstacle is not None:
            has_no_value = self.samples is not None and not len(self.samples)
            further = (
                _FEW_FURTHER_ITERATIONS if self.size_limit or has_no_value else _FURTHER_ITERATIONS
            )
            self.budget.limit = min(self.budget.limit, self.budget.iterations + further)

    def _find_obstacle(self, step: Step, deadline: Deadline) -> str | None:
        if self.verifier.graph.is_disturbed and (cause := self._blame_disturbance(step, deadline)):
            return cause
        if step.stuck.number:
            return blame_branch(self.verifier, step.stuck.box.take(slice(1)), deadline) or (
                f"The cell at {brief(step.stuck.lower[0])} is undecided and too small to "
                "halve: the margin there is within the method's error of zero, or has no bound."
            )
        parts = step.parts
        loose = parts if step.examined.is_coarse else parts.take(parts.margin == -torch.inf)
        # Now and then, see whether halving can help at all: try a single point.
        if not loose.number or self.budget.iterations < self._next_probe:
            return None
        self._next_probe = 4 * self.budget.iterations
        if self.size_limit is not None and self._halving_is_futile():
            return f"{self.size_limit} Halving gains next to nothing in so many inputs."
        return obstacle_at(self.verifier, self.verifier.middle(loose.box)[-1:], deadline)

    def _blame_disturbance(self, step: Step, deadline: Deadline) -> str | None:
        """Now and then, try a single point. If that is undecided, attack it with finer signals."""
        cells, iterations = gather([step.parts, step.stuck]), self.budget.iterations
        if not cells.number or not (step.stuck.number or iterations >= self._next_point):
            return None
        self._next_point = 2 * iterations
        verifier, point = (
            self.verifier,
            self.verifier.middle(cells.box)[cells.margin.argmin()][None],
        )
        if cause := disturbance_at(verifier, point, deadline):
            finer = DisturbedFalsifier(
                verifier.graph, verifier.prover.property, verifier.seed, FINE_PIECES
            )
            cell = verifier.cut(cells.box.take(cells.margin.argmin()[None]))
            self.counterexample = finer.attack(cell, deadline, thorough=True).counterexample
        return cause

    def _halving_is_futile(self) -> bool:
        """Whether many inputs vary, and halving has closed hardly any of the first bound's gap."""
        cells = self.ledger.open_cells()
        if self.verified_cells or self.verifier.has_few_inputs(cells.box):
            return False
        return not cells.margin.max() > (1 - _LEAST_GAIN) * self._first_margin
