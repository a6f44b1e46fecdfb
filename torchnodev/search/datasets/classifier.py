"""The graph of a classifier or a regressor, which gives each sample outputs of its own."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.batches import batch_axis
from torchnodev.graph.checks.stubbed_solves import StubbedSolves
from torchnodev.graph.libraries.interception import intercepting
from torchnodev.graph.nodes import Graph
from torchnodev.graph.preservation import preserved
from torchnodev.graph.recording.run import Model, output_tensors
from torchnodev.graph.tracer import trace
from torchnodev.proof.regions import Perturbation

_SAMPLES, _SALTS = 3, 3  # Of the batch that is compared with one sample.
_FIX = (
    "Return one score for each class, as a tensor of the shape (samples, classes). Of a "
    "trajectory take the last state, as in `lambda x: model(x)[-1]`, and of a tuple the scores. "
    "For a binary classifier with one score y, return torch.cat([0 * y, y], 1)."
)
_ONE_TENSOR = "Return the predictions alone, as one tensor with an axis for the samples."
_ALONE = "The model gives no rows of scores for a batch, so each verdict is for a sample alone."


def trace_classifier(
    model: Model, images: Tensor, perturbation: Perturbation
) -> tuple[Graph, tuple[str, ...]]:
    """The graph for a batch of one, compared with the model all over the balls, and warnings."""
    graph, box = _trace_one(model, images, perturbation)
    _require_one_row(model, graph, box.lower)
    batch, warnings = _trace_batch(model, graph, box, images.dtype)
    if batch is not None:
        axis = _batch_axis(graph, batch, box.lower.device, _FIX)
        if math.prod(batch.output_shape[:axis]) > 1:
            raise _misshapen(batch, _FIX)
    return graph, warnings


def trace_regressor(
    model: Model, images: Tensor, perturbation: Perturbation
) -> tuple[Graph, tuple[str, ...], int]:
    """The same for an output of any shape, with the axis of that which is the batch."""
    graph, box = _trace_one(model, images, perturbation)
    _one_tensor(model, graph, box.lower, _ONE_TENSOR)
    batch, warnings = _trace_batch(model, graph, box, images.dtype)
    axis = 0 if batch is None else _batch_axis(graph, batch, box.lower.device, _ONE_TENSOR)
    return graph, warnings, axis


def _trace_one(model: Model, images: Tensor, perturbation: Perturbation) -> tuple[Graph, Box]:
    ends = perturbation.ball(torch.stack([images.amin(0), images.amax(0)]))
    shape = (1, *images.shape[1:])
    box = Box(ends.lower[0].reshape(shape), ends.upper[1].reshape(shape))
    return trace(model, box, dtype=images.dtype), box


def _trace_batch(
    model: Model, graph: Graph, box: Box, dtype: torch.dtype
) -> tuple[Graph | None, tuple[str, ...]]:
    """None if the model is for one sample at a time."""
    try:
        cells = Box(*(end.expand(_SAMPLES, *end.shape[1:]) for end in box))
        batch = trace(model, cells, check=False, dtype=dtype)
    except SpecificationError:  # It takes batches of one only.
        return None, ()
    size = graph.output_size
    if batch.output_size == size:
        return None, (_ALONE,)
    if batch.output_shape == (_SAMPLES * size,):  # Flattened, or alone in a tuple.
        batch = replace(batch, output_shape=(_SAMPLES, size))
    return batch, ()


def _one_tensor(model: Model, graph: Graph, point: Tensor, fix: str) -> tuple[int, ...]:
    """The shape of the one tensor that the model returns."""
    shape = graph.output_shape
    if len(shape) == 1:  # The graph of a tuple is flat too.
        with preserved(model, point.device, gradients=False), intercepting(StubbedSolves()):
            parts = output_tensors(model(point.to(graph.dtype, copy=True)))
        if len(parts) > 1:
            shapes = ", ".join(str(tuple(part.shape)) for part in parts)
            raise SpecificationError(
                f"For one sample the model returns {len(parts)} tensors, of the shapes {shapes}. "
                + fix
            )
        shape = tuple(parts[0].shape)
    return shape


def _require_one_row(model: Model, graph: Graph, point: Tensor) -> None:
    shape, size = _one_tensor(model, graph, point, _FIX), graph.output_size
    if size < 2 or size not in shape or (len(shape) > 1 and shape[0] != 1):
        raise SpecificationError(f"For one sample the model's output has the shape {shape}. {_FIX}")


def _batch_axis(graph: Graph, batch: Graph, device: torch.device, fix: str) -> int:
    """Verdicts come from the graph of one sample, so they hold in a batch only if that is so."""
    if batch.output_size != _SAMPLES * graph.output_size or _SAMPLES not in batch.output_shape:
        raise _misshapen(batch, fix)
    with torch.no_grad():
        axis = batch_axis(graph, batch, device, _SALTS)
    if axis is None:
        raise UnsupportedModelError(
            "The model's scores for a sample depend on the batch that it is in: on the other "
            "samples, on their number, or on its place among them. A sample's verdict would not "
            "hold in a batch. Look for a mean, a softmax or a normalisation over axis 0. To "
            "certify each sample as a batch of its own, pass "
            "`lambda x: torch.cat([model(row) for row in x.split(1)])`."
        )
    return axis


def _misshapen(batch: Graph, fix: str) -> SpecificationError:
    return SpecificationError(
        f"For {_SAMPLES} samples the model's output has the shape {batch.output_shape}. {fix}"
    )
