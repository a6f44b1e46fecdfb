"""One enclosure of a model's outputs."""

from collections.abc import Callable
from typing import Any

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.graph.samples import trace_samples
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
        return Interval.enclosing(enclose(model, inputs, method))


def enclose(model: Callable[..., Any], inputs: Interval, method: str) -> Box:
    """The float64 box of the outputs, which has gradients if they are enabled."""
    build, box = look_up(METHODS, method, "method"), beside(model, finite_box(inputs))
    samples = trace_samples(model, box, differentiable=True)
    bounds = build(samples.graph, box.lower).bound(samples.cells, NEVER)
    return Box(*map(samples.restore, bounds.box))
