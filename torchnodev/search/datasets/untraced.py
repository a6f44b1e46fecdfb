"""The report of an evaluation whose budget was spent before the model had a graph."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
import torch

from torchnodev.graph.nodes import Affine, Graph, Input
from torchnodev.graph.recording.run import Model
from torchnodev.graph.untraced import untraced_output
from torchnodev.results.report import Outcome, Report
from torchnodev.search.datasets.dataset import Chunk
from torchnodev.search.datasets.records import new_records, require_labels
from torchnodev.search.datasets.regression import require_targets
from torchnodev.search.datasets.subject import Subject


def only_classified(
    report: Report, subject: Subject, data: Iterator[Chunk], device: torch.device
) -> Report:
    """The samples that the model gets right are left unfinished, for a resumed run."""
    parts = []
    for chunk in data:
        records = new_records(chunk)
        samples = [chunk.sample(row) for row in range(len(records))]
        if not chunk.start:
            subject.sizes = _sizes_of(subject.model(samples[0]), chunk.images[:1].to(device))
        require_labels(chunk, subject.sizes.output_size)
        if chunk.targets is None:
            records["prediction"], leads = subject.predict(samples)
        else:  # Without a graph the output's batch axis is not known, so they are run one by one.
            require_targets(subject.sizes, chunk.targets)
            each = [subject.predict([sample]) for sample in samples]
            records["prediction"], leads = [k for (k,), _ in each], [lead for _, (lead,) in each]
        is_wrong = np.array(leads) <= 0
        records["outcome"][is_wrong] = Outcome.MISCLASSIFIED
        records["margin"][is_wrong] = np.array(leads)[is_wrong]
        parts.append(records)
    return replace(report, _records=np.concatenate(parts))


def _sizes_of(model: Model, image: torch.Tensor) -> Graph:
    """A graph with the model's sizes and dtype alone, which is all that `predict` reads."""
    dtype, shape, _ = untraced_output(model, image)
    return Graph((Input(image.numel()), Affine(prod(shape), ())), 1, image.shape, shape, dtype)
