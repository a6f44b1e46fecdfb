"""One enclosure of a model's outputs."""

import warnings
from collections.abc import Callable
from typing import Any

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.graph.checks.guard import guard, judge
from torchnodev.graph.samples import SampleGraph, trace_samples
from torchnodev.search.devices import beside
from torchnodev.search.faults import memory_errors_as_refusals
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import finite_box, look_up


def reach(
    model: Callable[..., Any], inputs: Interval, *, method: str = "auto", check: bool = True
) -> Interval:
    """Enclose `model(x)` for every x in `inputs`, in float64 and in the output's shape.

    A one-dimensional interval is one sample; otherwise its first axis is the batch.
    The result is infinite where no bound was found. With `check`, the model is also run with its
    real solves at one point, and is refused if it differs from the graph that was bounded.
    """
    with plain_torch(), memory_errors_as_refusals():
        samples, bounds = _bound(model, inputs, method)
        for message in _guard(model, samples, bounds) if check else ():
            warnings.warn(message, stacklevel=2)
        return Interval.enclosing(Box(*map(samples.restore, bounds)))


def enclose(model: Callable[..., Any], inputs: Interval, method: str) -> Box:
    """The float64 box of the outputs, unguarded. It has gradients if they are enabled."""
    samples, bounds = _bound(model, inputs, method)
    return Box(*map(samples.restore, bounds))


def _bound(model: Callable[..., Any], inputs: Interval, method: str) -> tuple[SampleGraph, Box]:
    build, box = look_up(METHODS, method, "method"), beside(model, finite_box(inputs))
    samples = trace_samples(model, box, differentiable=True, dtype=inputs.lower.dtype)
    return samples, build(samples.graph, box.lower).bound(samples.cells, NEVER).box


def _guard(model: Callable[..., Any], samples: SampleGraph, bounds: Box) -> list[str]:
    """At the last row that has a bound, since the first was traced. No bound claims nothing."""
    rows = (bounds.lower.isfinite() | bounds.upper.isfinite()).any(1).nonzero()[-1:, 0]
    if not len(rows):
        return []
    points, outputs, messages = guard(model, samples.graph, samples.cells.take(rows))
    return messages + judge(model, samples.graph, points, outputs, bounds=bounds.take(rows))
