"""What an evaluation may take over from an earlier report.

Verdicts are trusted only where the graph is the same. Another version of TorchNODEV may make
another graph of the same model, so its report is resumed with the verdicts to be found again.
"""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchnodev.errors import SpecificationError
from torchnodev.graph.fingerprint import UNTRACED
from torchnodev.results.files import load
from torchnodev.results.report import Outcome, Report
from torchnodev.search.datasets.dataset import Chunk, Sample
from torchnodev.search.datasets.predictions import leads
from torchnodev.search.datasets.records import new_records, require_same_samples
from torchnodev.search.datasets.traced_model import TracedModel, held_digest

# A loose solver's scores move with the batch, by up to this share of their spread.
_SLACK = 0.05
_FOUND_AGAIN = (
    "The resumed report is from another version of TorchNODEV, and cannot be shown to be of this "
    "model. Its verdicts are not trusted, and are found again."
)


def earlier_report(resume: Any, fresh: Report, first: Chunk) -> Report:
    """The report to resume, unless it names another model, other settings or other samples."""
    earlier = load(resume) if isinstance(resume, str | os.PathLike) else resume
    if not isinstance(earlier, Report):
        raise SpecificationError(
            f"resume must be a Report or its path, not a {type(earlier).__name__}."
        )
    for name in ("eps", "norm", "tolerance", "method", "refine", "timeout"):
        if (old := getattr(earlier, name)) != getattr(fresh, name):
            raise _of_another(f"{name} ({old})")
    # A graph for some held inputs may lack weights that others use.
    has_other_weights = earlier.model and fresh.model and earlier.model.digest != fresh.model.digest
    if first.held and has_other_weights:
        raise _of_another("model")
    if earlier.fingerprint != fresh.fingerprint and _names_another_model(earlier, fresh):
        raise _of_another("model")
    if earlier.region != fresh.region:
        raise _of_another("clip or mask")
    # These refusals come before the run, which may save over the earlier report's file.
    require_same_samples(earlier._records, new_records(first), 0)
    return earlier


def resumed(resume: Any, fresh: Report, model: TracedModel, first: Chunk) -> Report:
    earlier = earlier_report(resume, fresh, first)
    if earlier.fingerprint == fresh.fingerprint:
        return replace(
            earlier,
            model=fresh.model,
            warnings=tuple(dict.fromkeys(earlier.warnings + fresh.warnings)),
            torchnodev_version=fresh.torchnodev_version,
        )
    if (sample := _contradicted(earlier._records, model, first)) is not None:
        raise _of_another(f"model, which scored sample {sample} differently")
    records = earlier._records.copy()
    records["outcome"], records["prediction"], records["margin"] = Outcome.UNFINISHED, -1, math.nan
    warnings = fresh.warnings + (() if earlier.fingerprint == UNTRACED else (_FOUND_AGAIN,))
    return replace(fresh, seconds=earlier.seconds, warnings=warnings, _records=records)


def require_same_graph(earlier: Report, model: TracedModel, sample: Sample) -> None:
    """For a sample that the report has certified, on the graph of its held inputs."""
    if (
        sample.held
        and earlier.held_graphs.get(held_digest(sample)) != model.traced(sample).fingerprint
    ):
        raise _of_another("model")


def _names_another_model(earlier: Report, fresh: Report) -> bool:
    """For reports with different graphs. One version makes the same graph of the same model."""
    if earlier.model is None or fresh.model is None:
        return False
    is_same_version = earlier.torchnodev_version == fresh.torchnodev_version
    have_graphs = UNTRACED not in (earlier.fingerprint, fresh.fingerprint)
    return (is_same_version and have_graphs) or earlier.model.digest != fresh.model.digest


def _contradicted(records: np.ndarray, model: TracedModel, first: Chunk) -> int | None:
    """A sample whose stored class, or stored margin at the sample itself, is not this model's."""
    records = records[: len(first.labels)]
    known = np.flatnonzero(records["prediction"] >= 0)
    if first.targets is not None or not len(known):
        return None
    records = records[known]
    if len(absent := known[records["prediction"] >= model.sizes.output_size]):
        return int(absent[0])
    scores = model.scores([first.sample(place) for place in known.tolist()])
    slack = _SLACK * (scores.amax(1) - scores.amin(1)).numpy()
    of_class, of_label = (
        leads(scores, torch.tensor(records[name].tolist()))[1].numpy()
        for name in ("prediction", "label")
    )
    has_moved = (records["outcome"] == Outcome.MISCLASSIFIED) & (
        np.abs(of_label - records["margin"]) > slack
    )
    contradicted = known[(of_class < -slack) | has_moved]
    return int(contradicted[0]) if len(contradicted) else None


def _of_another(what: str) -> SpecificationError:
    return SpecificationError(
        f"The report to resume is of another {what}. Use the same, or start afresh."
    )
