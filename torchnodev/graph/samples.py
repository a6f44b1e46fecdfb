"""Traces a model for a box that may be a batch, as one graph for all of its rows if possible."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError, TorchNODEVError
from torchnodev.graph.batches import batch_axis
from torchnodev.graph.checks.comparison import agrees_row_by_row
from torchnodev.graph.nodes import Graph
from torchnodev.graph.preservation import preserved
from torchnodev.graph.recording.run import Model
from torchnodev.graph.refusals import SHAPE_HINT
from torchnodev.graph.tracer import trace

# A batch whose graph has more entries than this is compared in structure on its first rows alone.
_MAX_COMPARED_SIZE = 2**18
_FEW_ROWS = 3


@dataclass(frozen=True, eq=False)
class SampleGraph:
    """A graph, and the (rows, input size) cells that it is to be applied to.

    `shape` is that of the model's output for all of them, in which the rows lie along `axis`.
    With a single row, `axis` is None.
    """

    graph: Graph
    cells: Box
    shape: tuple[int, ...]
    axis: int | None = None

    def restore(self, values: Tensor) -> Tensor:
        """From (rows, output size) to the shape of the model's output."""
        if self.axis is None:
            return values.reshape(self.shape)
        others = self.shape[: self.axis] + self.shape[self.axis + 1 :]
        return values.reshape(len(values), *others).movedim(0, self.axis)


def trace_samples(
    model: Model,
    inputs: Box,
    *,
    differentiable: bool = False,
    check: bool = True,
    dtype: torch.dtype | None = None,
) -> SampleGraph:
    """A box with at most one axis is one sample. Otherwise its first axis is the batch."""
    options: dict[str, Any] = {"differentiable": differentiable, "check": check, "dtype": dtype}
    if inputs.lower.dim() <= 1:
        return _one_sample(model, inputs, options)
    if len(inputs.lower) > 1:
        try:
            samples = _row_by_row(model, inputs, options)
        except SpecificationError:
            # The model may take only this size of batch. If not, the error comes again below.
            samples = None
        if samples is not None:
            return samples
    graph = trace(model, inputs, **options)
    return SampleGraph(graph, _as_rows(inputs, 1), graph.output_shape)


def _one_sample(model: Model, inputs: Box, options: dict[str, Any]) -> SampleGraph:
    try:
        graph = trace(model, inputs, **options)
        return SampleGraph(graph, _as_rows(inputs, 1), graph.output_shape)
    except SpecificationError as error:
        if error.__cause__ is None:
            raise
        failure = error
    try:
        graph = trace(model, Box(inputs.lower[None], inputs.upper[None]), **options)
    except SpecificationError as error:
        if error.__cause__ is None:
            raise
        if SHAPE_HINT not in str(failure):
            raise failure from failure.__cause__
        if SHAPE_HINT not in str(error):  # The batch axis was what it lacked.
            raise
        message = f"{failure}\nWith a batch axis in front it fails too: {error.__cause__}"
        raise SpecificationError(message) from failure.__cause__
    return SampleGraph(graph, _as_rows(inputs, 1), without_batch_axis(graph.output_shape))


def without_batch_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    axis = shape.index(1) if 1 in shape else len(shape)
    return shape[:axis] + shape[axis + 1 :]


def _row_by_row(model: Model, inputs: Box, options: dict[str, Any]) -> SampleGraph | None:
    """None unless the model treats the rows alike and independently."""
    rows, device = len(inputs.lower), inputs.lower.device
    graph = trace(model, inputs.take(slice(1)), **options)
    is_small = options["check"] and rows * graph.entries <= _MAX_COMPARED_SIZE
    compared = rows if is_small else min(rows, _FEW_ROWS)
    try:
        unchecked: dict[str, Any] = options | {"check": False}
        batch = trace(model, inputs.take(slice(compared)), **unchecked)
    except TorchNODEVError:
        return None
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        axis = batch_axis(graph, batch, device, salts=3 if options["check"] else 1)
    if axis is None:
        return None
    if options["check"]:
        with preserved(model, device, gradients=False):
            if not agrees_row_by_row(model, graph, inputs, axis):
                return None
    shape = (*batch.output_shape[:axis], rows, *batch.output_shape[axis + 1 :])
    return SampleGraph(graph, _as_rows(inputs, rows), shape, axis)


def _as_rows(inputs: Box, rows: int) -> Box:
    return Box(inputs.lower.reshape(rows, -1), inputs.upper.reshape(rows, -1))
