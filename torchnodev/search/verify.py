"""From a model, a box and a property to a verdict."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any, NamedTuple

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.bounds.table import METHODS
from torchnodev.counts import require_count
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.time_limit import tracing_until
from torchnodev.proof.ledger import Ledger
from torchnodev.proof.prover import Prover
from torchnodev.properties.base import Property
from torchnodev.properties.satisfies import with_graphs
from torchnodev.properties.specification import checked_graph
from torchnodev.results.atomic import FilePath
from torchnodev.results.provenance import describe_model
from torchnodev.results.result import Result
from torchnodev.results.wording import counted
from torchnodev.search.diagnosis import TRACING
from torchnodev.search.faults import Fault, memory_errors_as_refusals
from torchnodev.search.inputs import Inputs
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import (
    look_up,
    require_property,
    require_seconds,
    require_workers,
)
from torchnodev.search.refining.box_search import BoxSearch
from torchnodev.search.refining.conclusion import conclude, untraced
from torchnodev.search.refining.guarding import SearchGuard
from torchnodev.search.refining.resume import Start, earlier_result, left_as_it_was, restore
from torchnodev.search.saving import Saver, sigterm_as_interrupt
from torchnodev.search.splits import SPLITS
from torchnodev.search.verifier import Verifier

INTERRUPTED = "The search was interrupted."
_UNDER_WAY = "The search was under way when this was saved."
_DIAGNOSIS_SECONDS = 0.5, 5.0  # The least and the most. Between them it is a tenth of the timeout.


class Progress(NamedTuple):
    """What a running verification passes to its `progress` function."""

    verified_fraction: float
    verified_cells: int
    open_cells: int
    reach_calls: int
    seconds: float


def verify(
    model: Callable[..., Any],
    inputs: Interval | NormBall | tuple[Any, ...],
    property: Property,
    *,
    method: str = "auto",
    split: str = "auto",
    timeout: float = 7200,
    max_iterations: int = 5000,
    workers: int = 1,
    executor: Executor | None = None,
    save: FilePath | None = None,
    resume: Result | FilePath | None = None,
    reprove: bool = False,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Prove that `property` holds for every input in the box, or find one for which it fails.

    The model also runs with real solves at one point, and is refused if it differs from its graph.

    Args:
        model: A module or function. It is verified in eval mode and left as found.
        inputs: A box or a ball, for one sample. Or a tuple with one entry for each argument of the
            model, in which what is neither is held fixed.
        method: How cells are bounded.
        split: The rule that chooses where an undecided cell is halved.
        timeout: Seconds after which the verdict is UNKNOWN. Tracing the model counts.
        max_iterations: Batches of cells after which the verdict is UNKNOWN.
        workers: The number of processes that bound cells. With 1, this one does.
        executor: Bounds the cells instead, and is left running. `workers` above 1 is then the
            number of tasks to keep in it.
        save: A file to which the result is written every few seconds, on SIGTERM and at the end.
        resume: An UNKNOWN result of the same model, box and property, or its path, to go on from.
            The limits count from now. Its verified cells are trusted if it has this very graph.
        reprove: Prove the verified cells of `resume` again, in place of trusting them. It may
            then be SAFE too.
        seed: For the falsifier's samples.
        progress: Called after each batch.
    """
    started = time.perf_counter()
    look_up(METHODS, method, "method")
    look_up(SPLITS, split, "split rule")
    require_seconds(timeout, "timeout")
    require_count(max_iterations, "max_iterations")
    require_count(seed, "seed", least=0)
    require_workers(workers, executor)
    require_property(property)
    earlier = None if resume is None else earlier_result(resume, reprove)
    deadline, saver = Deadline(timeout), Saver(save)
    with plain_torch(), memory_errors_as_refusals(), sigterm_as_interrupt(save is not None):
        given = Inputs.of(model, inputs, takes_batch=False)
        box, joined = given.box, given.joined(model)
        out_of_time = f"The time limit of {timeout:g} s was reached."
        try:
            with tracing_until(deadline):
                traced = given.traced(joined)
        except OutOfTime:
            reason, seconds = f"{out_of_time} {TRACING}", time.perf_counter() - started
            result = untraced(
                describe_model(model), given, property, method, split, reason, seconds
            )
            result = result if earlier is None else left_as_it_was(earlier, result)
            saver.save(result)
            return result
        graph = checked_graph(traced.graph, property)
        property = with_graphs(property, graph, box.lower.device)
        verifier = Verifier(Prover(graph, property, method, box.lower.device), split, seed, given)
        _ = verifier.spec  # Refuses a property that does not fit, before any work.
        whole, described = traced.cells, describe_model(model)
        start = Start.fresh(whole)
        if earlier is not None:
            start = restore(earlier, verifier, whole, described, reprove)
        guard = SearchGuard(joined, traced.graph, verifier, whole, deadline)
        search = BoxSearch(
            verifier, start.ledger, max_iterations, workers, executor, save is not None
        )
        search.verified_tube = start.verified_tube

        def report() -> None:
            if progress is not None:
                counts = search.verified_cells, search.ledger.open_count, search.reach_calls
                progress(Progress(search.verified_fraction, *counts, time.perf_counter() - started))

        def result_now(reason: str, is_final: bool = False) -> Result:
            seconds = time.perf_counter() - started
            return conclude(
                search,
                described,
                Interval(*box),
                whole,
                reason,
                seconds,
                start,
                samples_runs=is_final,
            )

        # A verdict is saved only once it has passed the guard.
        def save_if_due() -> None:
            if search.is_undecided:
                saver.save_if_due(lambda: result_now(_UNDER_WAY))

        def save_now(reason: str) -> None:
            if search.is_undecided and saver.saves_as_it_goes:
                saver.save(result_now(reason))

        stopped, is_at_limit = INTERRUPTED, False
        try:
            save_if_due()
            search.attack(whole, deadline)
            search.run(deadline, report, save_if_due)
            search.check_solver(whole, guard.run, deadline)
            limit = counted(max_iterations, "iteration")
            stopped, is_at_limit = f"The limit of {limit} was reached.", True
        except OutOfTime:
            stopped, is_at_limit = out_of_time, True
        except Fault as fault:
            stopped = str(fault)
        except KeyboardInterrupt:
            pass
        except BaseException:
            search.workers.close()
            with suppress(SpecificationError):  # The first error is the one to tell of.
                save_now("An error stopped the search.")
            raise
        while True:  # The search is over, so Ctrl-C now could only lose its result.
            with suppress(KeyboardInterrupt):
                save_now(stopped)  # First, since SIGKILL may soon follow a SIGTERM.
                search.workers.close()
                if is_at_limit:
                    is_at_limit = False  # So Ctrl-C skips the diagnosis.
                    allowed = min(max(timeout / 10, _DIAGNOSIS_SECONDS[0]), _DIAGNOSIS_SECONDS[1])
                    stopped = search.reason(stopped, Deadline(allowed))
                try:
                    search.guard_warnings = guard.finish(search.ledger)
                except UnsupportedModelError:  # The cells in the file are not of the model.
                    search.ledger, start = Ledger.fresh(whole), Start.fresh(whole)
                    search.verified_tube = None
                    save_now("The model was refused, since it differs from its graph.")
                    raise
                result = result_now(stopped, is_final=True)
                saver.save(result)
                return result
