"""What only a plot needs, computed when a result is first asked for it.

It is computed from the graph, which holds copies of the weights. So it shows the model as it was
when it was verified.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import NEVER, Deadline, OutOfTime
from torchnodev.errors import UnsupportedModelError
from torchnodev.results.deferred import Deferred
from torchnodev.search.faults import Fault, errors_as_faults
from torchnodev.search.modes import plain_torch
from torchnodev.search.problem import Problem
from torchnodev.search.refining.slices import Slices, sample_trajectories

T = TypeVar("T")

# A box with a counterexample may have no bound at all, so the wait for its tube is limited.
_TUBE_SECONDS = 3.0


def deferred_samples(problem: Problem, whole: Box) -> dict[str, Deferred]:
    """A result's `sample_times` and `sample_trajectories`."""
    spec, seed = problem.spec, problem.seed  # Without the method, which may hold much memory.

    @cache
    def both() -> tuple[object, object]:
        return _unless_it_fails(lambda: sample_trajectories(spec, whole, seed, NEVER)) or (
            None,
            None,
        )

    return {
        "sample_times": Deferred(lambda: both()[0]),
        "sample_trajectories": Deferred(lambda: both()[1]),
    }


def deferred_tube(problem: Problem, slices: Slices, whole: Box) -> Deferred:
    """The tube over the unsplit box, for a search that ended before it bounded any cell."""

    def tube() -> Box | None:
        return problem.tube(whole, Deadline(_TUBE_SECONDS))

    return Deferred(lambda: slices.tube(_unless_it_fails(tube)))


def _unless_it_fails(compute: Callable[[], T]) -> T | None:
    """The verdict stands without its illustration."""
    with plain_torch(), suppress(Fault, OutOfTime, UnsupportedModelError), errors_as_faults():
        return compute()
    return None
