"""The graph of a classifier: a model that gives each sample, on its own, one row of scores."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.checks.rows import batch_axis
from torchnodev.graph.checks.stubs import StubbedSolves
from torchnodev.graph.libraries.interception import intercepting
from torchnodev.graph.nodes import Graph
from torchnodev.graph.preservation import preserved
from torchnodev.graph.recording.run import Model, output_tensors
from torchnodev.graph.tracer import trace
from torchnodev.search.datasets.perturbation import Perturbation

_ROWS, _SALTS = 3, 3  # Of the batch that is compared with one sample.
_FIX = (
    "Return one score for each class, as a tensor of the shape (samples, classes). Of a "
    "trajectory take the last state, as in `lambda x: model(x)[-1]`, and of a tuple the scores. "
    "For a binary classifier with one score y, return torch.cat([0 * y, y], 1)."
)
_ALONE = "The model gives no rows of scores for a batch, so each verdict is for a sample alone."


def trace_classifier(
    model: Model, images: Tensor, perturbation: Perturbation
) -> tuple[Graph, tuple[str, ...]]:
    """The graph for a batch of one, compared with the model all over the balls, and warnings."""
    ends = perturbation.ball(torch.stack([images.amin(0), images.amax(0)]))
    shape = (1, *images.shape[1:])
    box = Box(ends.lower[0].reshape(shape), ends.upper[1].reshape(shape))
    graph = trace(model, box, dtype=images.dtype)
    _require_one_row(model, graph, box.lower)
    try:
        rows = Box(*(end.expand(_ROWS, *images.shape[1:]) for end in box))
        batch = trace(model, rows, check=False, dtype=images.dtype)
    except SpecificationError:  # It takes batches of one only.
        return graph, ()
    size = graph.output_size
    if batch.output_size == size:
        return graph, (_ALONE,)
    if batch.output_shape == (_ROWS * size,):  # Flattened, or alone in a tuple.
        batch = replace(batch, output_shape=(_ROWS, size))
    _require_independent_rows(graph, batch, box.lower.device)
    return graph, ()


def _require_one_row(model: Model, graph: Graph, point: Tensor) -> None:
    shape, size = graph.output_shape, graph.output_size
    if len(shape) == 1:  # The graph of a tuple is flat too.
        with preserved(model, point.device, gradients=False), intercepting(StubbedSolves()):
            parts = output_tensors(model(point.to(graph.dtype, copy=True)))
        if len(parts) > 1:
            shapes = ", ".join(str(tuple(part.shape)) for part in parts)
            raise SpecificationError(
                f"For one sample the model returns {len(parts)} tensors, of the shapes {shapes}. "
                + _FIX
            )
        shape = tuple(parts[0].shape)
    if size < 2 or size not in shape or (len(shape) > 1 and shape[0] != 1):
        raise SpecificationError(f"For one sample the model's output has the shape {shape}. {_FIX}")


def _require_independent_rows(graph: Graph, batch: Graph, device: torch.device) -> None:
    """Verdicts come from the graph of one sample, so they hold in a batch only if that is so."""
    shape = batch.output_shape
    with torch.no_grad():
        axis = batch_axis(graph, batch, device, _SALTS)
    is_misshapen = batch.output_size != _ROWS * graph.output_size or _ROWS not in shape
    if is_misshapen or (axis is not None and math.prod(shape[:axis]) > 1):
        raise SpecificationError(
            f"For {_ROWS} samples the model's output has the shape {shape}. {_FIX}"
        )
    if axis is None:
        raise UnsupportedModelError(
            "The model's scores for a sample depend on the batch that it is in: on the other "
            "samples, on their number, or on its place among them. A sample's verdict would not "
            "hold in a batch. Look for a mean, a softmax or a normalisation over axis 0. To "
            "certify each sample as a batch of its own, pass "
            "`lambda x: torch.cat([model(row) for row in x.split(1)])`."
        )
