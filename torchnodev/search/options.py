"""Checks on what users pass to the entry points."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from numbers import Real
from typing import Any, TypeVar

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.rounding import Box
from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion
from torchnodev.properties.base import Property

Entry = TypeVar("Entry")


def look_up(table: Mapping[str, Entry], name: Any, what: str) -> Entry:
    if isinstance(name, str) and name in table:
        return table[name]
    hint = suggestion(name, table)
    raise SpecificationError(f"There is no {what} {name!r}.{hint} Choose from {', '.join(table)}.")


def require_seconds(value: Any, name: str) -> None:
    if not isinstance(value, float | Real) or not float(value) >= 0:
        raise SpecificationError(f"{name} must be a number of seconds, 0 or more, not {value!r}.")


def require_tolerance(value: Any) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, float | Real)
        or not 0 < float(value) < math.inf
    ):
        raise SpecificationError(
            f"tolerance must be a finite number above 0, such as 0.01 for 1 %, not {value!r:.80}."
        )


def require_radius(eps: Any, name: str = "eps") -> None:
    if not isinstance(eps, float | Real) or not 0 <= float(eps) < math.inf:
        raise SpecificationError(f"{name} must be one finite number, 0 or more, not {eps!r:.80}.")


def require_workers(workers: Any, executor: Any) -> None:
    require_count(workers, "workers")
    if executor is not None and not isinstance(executor, Executor):
        raise SpecificationError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def finite_box(inputs: Any) -> Box:
    """A copy of the inputs in float64."""
    if not isinstance(inputs, Interval):
        raise SpecificationError(
            f"The inputs must be an Interval, not a {type(inputs).__name__}. "
            "Write Interval(lower, upper) or Interval.around(centre, radius)."
        )
    # Its tensors may have been written to since it was made, so check them again.
    lower, upper = Interval(inputs.lower, inputs.upper).box()
    if lower.numel() == 0:
        raise SpecificationError("The input box has no entries. Give at least one.")
    if not (upper - lower).isfinite().all():
        raise SpecificationError("The input box is infinite. Give finite bounds for every input.")
    return Box(lower.clone(), upper.clone())


def one_sample(inputs: Any) -> Box:
    box = finite_box(inputs)
    if box.lower.ndim > 1 and len(box.lower) > 1:
        raise SpecificationError(
            f"This takes one sample, but the box has the shape {tuple(inputs.shape)}, whose "
            "first axis is the batch. Pass one row, or add a batch axis with inputs[None]."
        )
    return box


def require_property(property: Any) -> None:
    if not isinstance(property, Property):
        raise SpecificationError(
            f"The property must be one such as Inside(lower, upper) or HalfSpaces(A, b), "
            f"not a {type(property).__name__}."
        )
