"""One enclosure of a model's outputs."""

from collections.abc import Callable
from typing import Any

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.graph.samples import trace_samples
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import finite_box, look_up


def reach(model: Callable[..., Any], inputs: Interval, *, method: str = "auto") -> Interval:
    """Enclose `model(x)` for every x in `inputs`, in float64 and in the output's shape.

    A one-dimensional interval is one sample; otherwise its first axis is the batch.
    The result is infinite where no bound was found.
    """
    build = look_up(METHODS, method, "method")
    with plain_torch():
        box = finite_box(inputs)
        samples = trace_samples(model, box)
        bounds = build(samples.graph, box.lower).bound(samples.cells, NEVER)
        return Interval.enclosing(Box(*map(samples.restore, bounds.box)))
