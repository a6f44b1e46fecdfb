"""One enclosure of a model's outputs."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Method
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER, Deadline, OutOfTime
from torchnodev.graph.checks.guard import guard, judge
from torchnodev.graph.samples import SampleGraph, trace_samples
from torchnodev.graph.time_limit import tracing_until
from torchnodev.graph.untraced import output_shape
from torchnodev.search.devices import beside
from torchnodev.search.diagnosis import DISTURBED, TRACING, trouble_at, unproved_branch
from torchnodev.search.enclosing.narrowing import Narrowing, Stop
from torchnodev.search.faults import memory_errors_as_refusals
from torchnodev.search.inputs import Inputs
from torchnodev.search.modes import plain_torch
from torchnodev.search.options import finite_box, look_up, require_seconds, require_tolerance

# The guard, and the search for a shortfall's cause, get this long even if the time is used up.
_GUARD_SECONDS, _DIAGNOSIS_SECONDS = 2.0, 0.5


def reach(
    model: Callable[..., Any],
    inputs: Interval | NormBall | tuple[Any, ...],
    *,
    method: str = "auto",
    timeout: float | None = None,
    tolerance: float | None = None,
    check: bool = True,
) -> Interval:
    """Enclose `model(x)` for every x in `inputs`, in float64 and in the output's shape.

    The result is infinite where no bound was found. It is sound whether or not the tolerance is
    met or the time runs out, and a warning tells of either.

    Args:
        inputs: With one axis, one sample. Otherwise the first axis is the batch. It may be a
            ball, or a tuple of arguments as for `verify`.
        timeout: Seconds after which the best bounds so far are returned.
        tolerance: Split the box until each output's width is at most 1 + `tolerance` times what
            real points reach. Without it, a box in few inputs is split a little if its bound is
            infinite or, for the method "auto", mostly noise.
        check: Also run the model with its real solves at one point, and refuse it if it differs
            from the graph that was bounded.
    """
    build = look_up(METHODS, method, "method")
    if timeout is not None:
        require_seconds(timeout, "timeout")
    if tolerance is not None:
        require_tolerance(tolerance)
    deadline = NEVER if timeout is None else Deadline(timeout)
    with plain_torch(), memory_errors_as_refusals():
        given = Inputs.of(model, inputs, takes_batch=True)
        box, model = given.box, given.joined(model)
        try:
            with tracing_until(deadline):
                samples = given.traced(model, differentiable=True)
        except OutOfTime:
            message = f"The time limit of {timeout:g} s was reached, with no bound. {TRACING}"
            warnings.warn(message, stacklevel=2)
            infinite = box.lower.new_full(output_shape(model, box), math.inf)
            return Interval(-infinite, infinite)
        chosen = build(samples.graph, box.lower)
        search = Narrowing(samples.graph, chosen, samples.cells, deadline)
        search.run(tolerance, splits_noise=method == "auto")
        messages = _guard(model, samples, search.box, deadline) if check else []
        messages += _unproved_branch(samples, build, search.box, deadline)
        for message in messages + _shortfall(search, samples, chosen, timeout, tolerance):
            warnings.warn(message, stacklevel=2)
        return Interval.enclosing(Box(*map(samples.restore, search.box)))


def enclose(model: Callable[..., Any], inputs: Interval, method: str) -> Box:
    """The float64 box of the outputs, unsplit and unguarded. It has gradients if they are on."""
    build, box = look_up(METHODS, method, "method"), beside(model, finite_box(inputs))
    samples = trace_samples(model, box, differentiable=True, dtype=inputs.lower.dtype)
    bounds = build(samples.graph, box.lower).bound(samples.cells, NEVER)
    return Box(*map(samples.restore, bounds.box))


def _guard(
    model: Callable[..., Any], samples: SampleGraph, bounds: Box, deadline: Deadline
) -> list[str]:
    """Run the last sample that has a bound, since the trace has already run the first."""
    sample = (bounds.lower.isfinite() | bounds.upper.isfinite()).any(1).nonzero()[-1:, 0]
    if not len(sample):
        return []
    graph, soon = samples.graph, deadline.at_least(_GUARD_SECONDS)
    points, outputs, messages = guard(model, graph, samples.cells.take(sample), soon)
    return messages + judge(model, graph, points, outputs, soon, bounds=bounds.take(sample))


def _unproved_branch(
    samples: SampleGraph, build: Callable[..., Method], bounds: Box, deadline: Deadline
) -> list[str]:
    sample = (~bounds.is_finite()).nonzero()[:1, 0]
    soon = deadline.at_least(_DIAGNOSIS_SECONDS)
    cause = len(sample) and unproved_branch(samples.graph, build, samples.cells.take(sample), soon)
    return [f"There is no bound. {cause}"] if cause else []


def _shortfall(
    search: Narrowing,
    samples: SampleGraph,
    method: Method,
    timeout: float | None,
    tolerance: float | None,
) -> list[str]:
    """A warning that says what was reached, if that is less than was asked for."""
    unbounded = (~search.box.is_finite()).nonzero()[:, 0].tolist()
    if tolerance is not None and search.shortfalls:
        stop, excess = max(search.shortfalls.values(), key=lambda shortfall: shortfall[1])
        stop = Stop.TIME if search.is_out_of_time else stop
        parts = [f"The tolerance of {tolerance:g} was not met, since {stop.value}."]
        if samples.graph.is_disturbed and stop != Stop.UNDEFINED:
            parts.append(DISTURBED)
        if stop == Stop.CELLS and timeout is None:
            parts.append("Give a timeout to go on for longer.")
        if not unbounded and excess < math.inf:
            percent = float(f"{100 * excess:.2g}")
            parts.append(f"The loosest bound is {percent:,g} % wider than real points reach.")
    elif search.is_out_of_time:
        parts = [f"The time limit of {timeout:g} s was reached."]
    else:
        return []
    parts.append("The bounds hold, but some are infinite." if unbounded else "The bounds hold.")
    cause = method.size_limit
    if unbounded and cause is None:
        cell = samples.cells.take(slice(unbounded[0], unbounded[0] + 1))
        cause = trouble_at(samples.graph, cell, Deadline(_DIAGNOSIS_SECONDS))
    return [" ".join([*parts, cause] if cause else parts)]
