"""The report of an evaluation whose budget was spent before the model had a graph."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
import torch

from torchnodev.graph.nodes import Affine, Graph, Input
from torchnodev.graph.recording.run import Model
from torchnodev.graph.tracer import untraced_output
from torchnodev.results.report import Outcome, Report
from torchnodev.search.datasets.dataset import Chunk
from torchnodev.search.datasets.predictions import predict
from torchnodev.search.datasets.records import new_records, require_labels


def only_classified(
    report: Report, model: Model, data: Iterator[Chunk], device: torch.device
) -> Report:
    """The samples that the model gets right are left unfinished, for a resumed run."""
    parts, sizes = [], None
    for chunk in data:
        images, records = chunk.images.to(device), new_records(chunk)
        sizes = sizes or _sizes_of(model, images[:1])
        require_labels(chunk, sizes.output_size)
        records["prediction"], leads = predict(model, sizes, images, chunk.labels.tolist())
        is_wrong = np.array(leads) <= 0
        records["outcome"][is_wrong] = Outcome.MISCLASSIFIED
        records["margin"][is_wrong] = np.array(leads)[is_wrong]
        parts.append(records)
    return replace(report, _records=np.concatenate(parts))


def _sizes_of(model: Model, image: torch.Tensor) -> Graph:
    """A graph with the model's sizes and dtype alone, which is all that `predict` reads."""
    dtype, shape, _ = untraced_output(model, image)
    return Graph((Input(image.numel()), Affine(prod(shape), ())), 1, image.shape, shape, dtype)
