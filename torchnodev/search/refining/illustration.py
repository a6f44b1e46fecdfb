"""What only a plot needs. For a result it is computed when it is first asked for.

It is computed from the graph, which holds copies of the weights. So it shows the model as it was
when it was verified.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import NEVER, Deadline, OutOfTime
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.recording.run import Model
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.graph.time_limit import tracing_until
from torchnodev.results.deferred import Deferred
from torchnodev.search.attack.sampling import scattered_points
from torchnodev.search.faults import Fault, errors_as_faults
from torchnodev.search.inputs import Inputs
from torchnodev.search.modes import plain_torch
from torchnodev.search.sizes import points_at_once
from torchnodev.search.slices import Slices, sample_trajectories
from torchnodev.search.verifier import Verifier

T = TypeVar("T")

# A box with a counterexample may have no bound at all, so the wait for its tube is limited.
_TUBE_SECONDS = 3.0
# For the points in the picture of a `reach`: how many, their entries in all, and the time for them.
_POINTS, _ENTRIES, _POINTS_SECONDS = 256, 100_000, 20.0
_TOLERANCE = 1e-7


def deferred_samples(verifier: Verifier, whole: Box) -> dict[str, Deferred]:
    """A result's `sample_times` and `sample_trajectories`."""
    spec, seed = verifier.spec, verifier.seed  # Without the method, which may hold much memory.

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


def deferred_tube(verifier: Verifier, slices: Slices, whole: Box) -> Deferred:
    """The tube over the unsplit box, for a search that ended before it bounded any cell."""

    def tube() -> Box | None:
        return verifier.tube(whole, Deadline(_TUBE_SECONDS))

    return Deferred(lambda: slices.tube(_unless_it_fails(tube)))


def sampled_outputs(model: Model, inputs: object) -> Tensor | None:
    """The outputs at the box's centre, at corners and at inner points, along a first axis."""

    def sample() -> Tensor:
        deadline, given = Deadline(_POINTS_SECONDS), Inputs.of(model, inputs, takes_batch=True)
        with tracing_until(deadline):
            traced = given.traced(given.joined(model))
        graph, samples = traced.graph, len(traced.cells.lower)
        count = min(_POINTS, _ENTRIES // (samples * graph.output_size))
        generator = torch.Generator().manual_seed(0)
        points = scattered_points(traced.cells, max(1, count // 8), count * 3 // 4, generator)
        simulator = Simulator(graph, chatters=True)
        parts = points.flatten(0, 1).split(points_at_once(graph))
        outputs = torch.cat([simulator.outputs(part, _TOLERANCE, deadline) for part in parts])
        return torch.stack([traced.restore(one) for one in outputs.split(samples)])

    return _unless_it_fails(sample)


def _unless_it_fails(compute: Callable[[], T]) -> T | None:
    """The verdict stands without its illustration."""
    with plain_torch(), suppress(Fault, OutOfTime, UnsupportedModelError), errors_as_faults():
        return compute()
    return None
