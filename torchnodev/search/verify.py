"""From a model, a box and a property to a verdict."""

import time
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.interval import Interval
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.errors import SpecificationError
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.samples import trace_samples
from torchnodev.properties.base import Property
from torchnodev.results.result import Result, Stats, Verdict
from torchnodev.search.cells import Cells, gather
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import finite_box, look_up, require_count, require_seconds
from torchnodev.search.problem import Problem
from torchnodev.search.progress import Progress
from torchnodev.search.refinement import Refinement
from torchnodev.search.splits.table import SPLITS


def verify(
    model: Callable[..., Any],
    inputs: Interval,
    property: Property,
    *,
    method: str = "auto",
    split: str = "auto",
    timeout: float = 7200,
    max_iterations: int = 5000,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Prove that `property` holds for every input in the box, or find one for which it fails.

    Args:
        model: A module or function of one tensor. It is verified in eval mode and left as found.
        inputs: The box, for one sample.
        method: How cells are bounded.
        split: The rule that chooses where an undecided cell is halved.
        timeout: Seconds after which the verdict is UNKNOWN.
        max_iterations: Batches of cells after which the verdict is UNKNOWN.
        seed: For the falsifier's samples.
        progress: Called after each batch.
    """
    started = time.perf_counter()
    look_up(METHODS, method, "method")
    look_up(SPLITS, split, "split rule")
    require_seconds(timeout, "timeout")
    require_count(max_iterations, "max_iterations")
    require_count(seed, "seed", least=0)
    _require_property(property)
    deadline = Deadline(timeout)
    with plain_torch():
        box = finite_box(inputs)
        if box.lower.ndim > 1 and len(box.lower) > 1:
            raise SpecificationError(
                f"verify takes one sample, but the box has the shape {tuple(inputs.shape)}, whose "
                "first axis is the batch. Pass one row, or add a batch axis with inputs[None]."
            )
        traced = trace_samples(model, box)
        problem = Problem(traced.graph, property, method, split, seed, box.lower.device)
        _ = problem.margins  # Refuses a property that does not fit, before any work.
        search = Refinement(problem, Cells.whole(traced.cells))

        def report() -> None:
            if progress is not None:
                counts = search.verified_cells, search.ledger.queue.number, search.reach_calls
                progress(Progress(search.verified_fraction, *counts, time.perf_counter() - started))

        samples = None
        try:
            attack = problem.falsifier.attack(traced.cells, deadline, thorough=True)
            samples, search.counterexample = attack.outputs, attack.counterexample
            if search.counterexample is None:
                search.run(deadline, max_iterations, report)
            stopped = search.obstacle or f"The limit of {max_iterations:,} iterations was reached."
        except OutOfTime:
            stopped = search.obstacle or f"The time limit of {timeout:g} s was reached."
        except KeyboardInterrupt:
            stopped = "The search was interrupted."
        return _result(search, Interval(*box), stopped, samples, started)


def _require_property(property: Any) -> None:
    if not isinstance(property, Property):
        raise SpecificationError(
            f"The property must be one such as Inside(lower, upper) or HalfSpaces(A, b), "
            f"not a {type(property).__name__}."
        )


def _result(
    search: Refinement, inputs: Interval, stopped: str, samples: Tensor | None, started: float
) -> Result:
    problem, found = search.problem, search.counterexample
    verified, open_cells = gather(search.ledger.verified), search.ledger.open_cells()
    evidence: dict[str, Any]
    if found is not None:
        evidence = {
            "verdict": Verdict.FALSIFIED,
            "reason": "An input in the box violates the property.",
            "margin": float(found.margin),
            "witness": found.point.reshape(inputs.shape),
            "witness_output": found.output,
            "trajectory": found.trajectory,
            "trajectory_times": found.times,
        }
    elif open_cells.number == 0:
        cells = "the whole box at once" if verified.number == 1 else f"{verified.number:,} cells"
        evidence = {
            "verdict": Verdict.SAFE,
            "guarantee": problem.method.guarantee,
            "reason": f"The property holds on {cells}.",
            "margin": verified.margin.min().item(),
        }
    else:
        margin = open_cells.margin.min().item()
        evidence = {"verdict": Verdict.UNKNOWN, "reason": stopped, "margin": margin}
    outputs = list(search.ledger.verified_outputs)
    return Result(
        **evidence,
        semantics=problem.graph.semantics,
        method=problem.method_name,
        split=problem.split_name,
        property=problem.property,
        inputs=inputs,
        cells=Interval(*verified.box),
        open_cells=Interval(*open_cells.box),
        verified_fraction=search.verified_fraction if open_cells.number else 1.0,
        enclosure=search.enclosure and Interval.enclosing(search.enclosure.take(0)),
        cell_enclosures=Interval.enclosing(boxes.concatenate(outputs)) if outputs else None,
        samples=samples,
        fingerprint=fingerprint(problem.graph),
        stats=Stats(search.reach_calls, search.iterations, time.perf_counter() - started),
    )
