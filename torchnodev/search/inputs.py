"""What `verify` and `reach` take as inputs, as one box and the balls that cut it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError
from torchnodev.graph.arguments import Joined, Varying, naming_arguments, parted
from torchnodev.graph.checks.branches import require_one_branch
from torchnodev.graph.recording.run import Model
from torchnodev.graph.samples import SampleGraph, trace_samples
from torchnodev.proof.regions import cut_to_balls
from torchnodev.results.given_inputs import GivenInputs, varies
from torchnodev.search.devices import beside
from torchnodev.search.options import finite_box, one_sample

_FORMS = (
    "Write Interval(lower, upper), Interval.around(centre, radius) or NormBall(centre, radius)."
)


@dataclass(frozen=True, eq=False)
class Inputs:
    """`box` is what `joined(model)` takes, and holds the varying arguments' entries end to end.

    `given` is a copy of the user's ball or tuple, and None for a plain box.
    """

    given: GivenInputs | None
    box: Box
    dtype: torch.dtype

    @classmethod
    def of(cls, model: Callable[..., Any], inputs: Any, *, takes_batch: bool) -> "Inputs":
        checked = finite_box if takes_batch else one_sample
        if isinstance(inputs, tuple | list) and any(map(varies, inputs)):
            given = tuple(_copy(argument, place) for place, argument in enumerate(inputs))
            parts = [argument for argument in given if varies(argument)]
            hulls = [finite_box(_hull(part)) for part in parts]
            # A batch axis that all share stays, so that a batch can be bounded sample by sample.
            batches = {hull.lower.shape[:1] if hull.lower.ndim > 1 else () for hull in hulls}
            front = (
                batches.pop() if len(batches) == 1 and (takes_batch or batches == {(1,)}) else ()
            )
            flat = [Box(*(end.reshape(*front, -1) for end in hull)) for hull in hulls]
            box = boxes.concatenate([beside(model, part) for part in flat], -1)
            return cls(given, box, reduce(torch.promote_types, map(_dtype, parts)))
        if not varies(inputs):
            several = "For several arguments, pass a tuple that holds at least one of those."
            raise SpecificationError(
                f"The inputs must be an Interval or a NormBall, not a {type(inputs).__name__}. "
                f"{_FORMS} {several}"
            )
        ball = _copy(inputs, 0) if isinstance(inputs, NormBall) else None
        return cls(ball, beside(model, checked(_hull(ball or inputs))), _dtype(inputs))

    @cached_property
    def region(self) -> Box:
        """All the inputs as one cell."""
        return self._cut(Box(*(end.reshape(1, -1) for end in self.box)))

    def joined(self, model: Callable[..., Any]) -> Model:
        return Joined.of(model, self._arguments) if isinstance(self.given, tuple) else model

    def traced(self, model: Model, *, differentiable: bool = False) -> SampleGraph:
        """The graph of a model from `joined`, with cells that are cut to the balls."""
        with naming_arguments(model):
            found = trace_samples(model, self.box, differentiable=differentiable, dtype=self.dtype)
        require_one_branch(found.graph, cells := self._cut(found.cells))
        return SampleGraph(found.graph, cells, found.shape, found.axis)

    def witness(self, point: Tensor) -> Tensor | tuple[Any, ...]:
        """A flat point in the form of the inputs."""
        point = point.reshape(self.box.lower.shape)
        return parted(point, self._arguments) if isinstance(self.given, tuple) else point

    @cached_property
    def _arguments(self) -> list[Any]:
        assert isinstance(self.given, tuple)
        batch_axes = self.box.lower.ndim - 1
        return [Varying(a.shape[batch_axes:]) if varies(a) else a for a in self.given]

    def _cut(self, cells: Box) -> Box:
        given = self.given if isinstance(self.given, tuple) else (self.given,)
        samples = len(self.box.lower) if self.box.lower.ndim > 1 else 1
        return cut_to_balls(cells, [argument for argument in given if varies(argument)], samples)


def _copy(argument: Any, place: int) -> Any:
    """Checked again too, since its tensors may have been written to."""
    match argument:
        case Interval():
            return Interval(argument.lower.detach().clone(), argument.upper.detach().clone())
        case NormBall():
            centre, radius = (part.detach().clone() for part in (argument.centre, argument.radius))
            return NormBall(centre, radius, argument.p)
        case Tensor() if not argument.is_complex():
            return argument.detach().clone()
        case np.ndarray() if argument.dtype.kind in "biuf":
            return torch.from_numpy(argument.copy())
        case np.bool_() | np.integer() | np.floating():
            return argument.item()
        case None | int() | float() | str():
            return argument
    raise SpecificationError(
        f"Argument {place} of the inputs is a {type(argument).__name__}. Give an Interval or a "
        "NormBall, or a real tensor, a number, a string or None to hold fixed. Bind anything else "
        "to the model, as functools.partial does."
    )


def _hull(part: Interval | NormBall) -> Interval:
    return part.hull() if isinstance(part, NormBall) else part


def _dtype(part: Interval | NormBall) -> torch.dtype:
    return (part.centre if isinstance(part, NormBall) else part.lower).dtype
