"""The coordinator of an evaluation: which sample is due for what, and what became of it.

A sample is bounded in a batch of its label. If that proves nothing, the user's model classifies it.
If it is right, it has a last turn alone. A proof counts once the guard has run the user's model on
the sample. Only unfinished samples are held.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.deadline import Deadline
from torchnodev.errors import SpecificationError, TorchNODEVError, UnsupportedModelError
from torchnodev.graph.nodes import Affine, Graph, Input
from torchnodev.graph.recording.run import Model
from torchnodev.graph.time_limit import tracing_until
from torchnodev.graph.untraced import untraced_output
from torchnodev.results.report import Example, Outcome, Report
from torchnodev.search.datasets.certifier import Answer, Certifier, Task
from torchnodev.search.datasets.dataset import Chunk, Sample
from torchnodev.search.datasets.records import (
    OTHER_DATA,
    new_records,
    require_labels,
    require_same_samples,
)
from torchnodev.search.datasets.regression import require_targets
from torchnodev.search.datasets.resume import require_same_graph
from torchnodev.search.datasets.traced_model import TracedModel, groups, held_digest
from torchnodev.search.diagnosis import branch_warning
from torchnodev.search.faults import interrupts_delayed
from torchnodev.search.parallel.workers import Finished, Workers

_BATCH, _BATCH_ENTRIES = 256, 2**22  # The second limits a batch's linear bounds.
_MOST_WARNINGS = 5
_FAILS = "The model fails or gives NaN on a sample, which is UNKNOWN."
_INEXACT_SOLVER = (
    "A sample that is proved in exact arithmetic is UNKNOWN, since the model gets it wrong with "
    "its own solver and precision. Tighten the solver's tolerance."
)


class _Mismatch(NamedTuple):
    """What becomes of a proved sample that the user's model gets wrong."""

    outcome: Outcome
    prediction: int


class Evaluation:
    """Fills in `report`, which may hold an earlier run's samples."""

    def __init__(
        self,
        model: TracedModel,
        certifier: Certifier,
        data: Iterator[Chunk],
        report: Report,
        keep: int,
    ) -> None:
        self.report = replace(report, _records=report._records.copy())
        self.report.held_graphs = dict(report.held_graphs)
        self._model, self._certifier, self._data, self._keep = model, certifier, data, keep
        graph = certifier.graph
        self._batch = max(1, min(_BATCH, _BATCH_ENTRIES // (graph.input_size * graph.output_size)))
        self._read = 0
        self._samples: dict[int, Sample] = {}
        self._batches: deque[list[int]] = deque()
        self._unproved: dict[int, Outcome] = {}  # UNFINISHED if a turn alone is due.
        self._alone: deque[int] = deque()
        self._cut_short: set[int] = set()  # Those whose batch ran out of time or failed.

    def run(
        self, workers: Workers[Task, Answer], budget: Deadline, tell: Callable[[], None]
    ) -> None:
        """Until every sample is finished. Raises OutOfTime when the budget is spent."""
        running = 0
        while True:
            while workers.idle and (task := self._next_task(budget)):
                workers.submit(task)
                running += 1
            if not running:
                return
            if finished := workers.collect(budget):
                running -= 1
                mismatches = self._mismatches_about(finished)
                with interrupts_delayed():
                    self._receive(finished, mismatches, budget)
                tell()

    def classify_rest(self) -> None:
        """Make the counts `total` and `correct` whole, where no time is left for bounds."""
        while self._samples or self._read_chunk():
            self._classify(list(self._samples))
            self._samples.clear()

    def warn_of_branches(self) -> None:
        if self.report.unknown and (warning := branch_warning(self._certifier.graph)):
            self.warn(warning)

    def warn(self, warning: str) -> None:
        if warning not in self.report.warnings and len(self.report.warnings) < _MOST_WARNINGS:
            self.report.warnings += (warning,)

    def _next_task(self, budget: Deadline) -> Task | None:
        while not self._batches:
            self._sort_unproved()
            if self._alone:
                return self._task([self._alone.popleft()], True, budget)
            if not self._read_chunk():
                return None
        return self._task(self._batches.popleft(), False, budget)

    def _task(self, samples: list[int], last: bool, budget: Deadline) -> Task:
        own = [self._samples[sample] for sample in samples]
        is_bounded = last and samples[0] not in self._cut_short
        task = Task(samples, self._images(own), own[0].label, last, is_bounded, budget)
        if targets := [sample.target for sample in own if sample.target is not None]:
            task = task._replace(targets=torch.stack(targets))
        if own[0].held:
            with tracing_until(budget):
                traced = self._model.traced(own[0])
            self.report.held_graphs[held_digest(own[0])] = traced.fingerprint
            task = task._replace(own_graph=(traced.fingerprint, traced.graph))
        return task

    def _images(self, samples: list[Sample]) -> Tensor:
        return torch.stack([sample.image for sample in samples]).to(self._certifier.device)

    def _read_chunk(self) -> bool:
        chunk = next(self._data, None)
        if chunk is None:
            if self._read < self.report.total:
                raise SpecificationError(
                    f"The report to resume has {self.report.total:,} samples, and the data have "
                    f"{self._read:,}. {OTHER_DATA}"
                )
            return False
        records = self._enter(chunk)
        self._read += len(records)
        self._guard_resumed(chunk, records)
        due = (chunk.start + np.flatnonzero(records["outcome"] == Outcome.UNFINISHED)).tolist()
        samples = [chunk.sample(sample - chunk.start) for sample in due]
        self._samples.update(zip(due, samples, strict=True))
        for places in groups((sample.label, sample.held_values) for sample in samples):
            group = [due[place] for place in places]
            self._batches += (group[i : i + self._batch] for i in range(0, len(group), self._batch))
        return True

    def _enter(self, chunk: Chunk) -> np.ndarray:
        """The chunk's records: new ones, or an earlier run's if they are of the same samples."""
        self._certifier.perturbation.require_within_limits(chunk.images, chunk.start)
        require_labels(chunk, self._certifier.graph.output_size)
        new, stored = new_records(chunk), self.report._records
        require_same_samples(stored, new, chunk.start)
        self.report._records = np.concatenate([stored, new[len(stored) - chunk.start :]])
        return self.report._records[chunk.start : chunk.start + len(new)]

    def _guard_resumed(self, chunk: Chunk, records: np.ndarray) -> None:
        """Run the model on a resumed report's proved samples, since an earlier version did not."""
        proved = np.flatnonzero(records["outcome"] == Outcome.CERTIFIED).tolist()
        samples = [chunk.sample(place) for place in proved]
        for places in groups(sample.held_values for sample in samples):
            require_same_graph(self.report, self._model, samples[places[0]])
            for place, mismatch in self._mismatches(
                {proved[i]: samples[i] for i in places}
            ).items():
                records["outcome"][place], records["prediction"][place] = mismatch
        if not self.report.certified:
            self.report.guarantee = None

    def _mismatches_about(self, finished: Finished[Task, Answer]) -> dict[int, _Mismatch]:
        task, answer, _ = finished
        proofs = zip(task.samples, answer.proofs, strict=True) if answer else ()
        return self._mismatches({key: self._samples[key] for key, proof in proofs if proof})

    def _mismatches(self, samples: dict[int, Sample]) -> dict[int, _Mismatch]:
        """Those of some proved samples, which share a graph, that the user's model gets wrong."""
        if not samples:
            return {}
        records, group = self.report._records, [*samples.values()]
        guard = self._model.traced(group[0]).guard
        try:
            scores = guard.scores(self._images(group), self.warn)
        except UnsupportedModelError:
            # The report is still saved, and none of its proofs is of the model.
            is_certified = records["outcome"] == Outcome.CERTIFIED
            for name, value in (
                ("outcome", Outcome.UNFINISHED),
                ("prediction", -1),
                ("margin", math.nan),
            ):
                records[name][is_certified] = value
            self.report.guarantee = None
            raise
        ran = {sample: own for sample, own in zip(samples, scores, strict=True) if own is not None}
        if not ran:
            return {}
        classes, leads = self._model.judge(torch.stack([*ran.values()]), [samples[k] for k in ran])
        mismatches = {}
        for sample, prediction, lead in zip(ran, classes, leads, strict=True):
            if not lead > 0:
                self.warn(_FAILS if math.isnan(lead) else _INEXACT_SOLVER)
                outcome = Outcome.ERROR if math.isnan(lead) else Outcome.UNCONFIRMED
                mismatches[sample] = _Mismatch(outcome, prediction)
        return mismatches

    def _receive(
        self, finished: Finished[Task, Answer], mismatches: dict[int, _Mismatch], budget: Deadline
    ) -> None:
        task, answer, error = finished
        if isinstance(error, TorchNODEVError):
            raise error
        if answer is None:
            answer = Answer.without_bounds(task, Outcome.ERROR)
            answer = answer._replace(error=str(error).rstrip("."))
        if answer.error:
            self.warn(f"An error stopped a bound: {answer.error}.")
        if answer.size_limit:
            self.warn(answer.size_limit)
        # No sample is lost because another of its batch was slow or failed.
        shared_failure = len(task.samples) > 1 and answer.outcome != Outcome.UNDECIDED
        again = self._certifier.refine or shared_failure
        self._cut_short.update(task.samples if shared_failure else ())
        records = self.report._records
        records["seconds"][task.samples] += answer.seconds / len(task.samples)
        records["margin"][task.samples] = np.fmax(records["margin"][task.samples], answer.margins)
        for sample, proof in zip(task.samples, answer.proofs, strict=True):
            if sample in mismatches:
                self._finish(
                    sample, mismatches[sample].outcome, prediction=mismatches[sample].prediction
                )
            elif proof is not None:
                self.report.guarantee = proof.guarantee
                self._note_method(answer.method)
                self._finish(sample, Outcome.CERTIFIED, prediction=task.label)
            elif answer.witness is not None:
                self._confirm(sample, answer.witness)
            elif answer.outcome == Outcome.TIMEOUT and budget.remaining <= 0:
                continue  # It has not had its time, so it stays unfinished.
            elif task.last:
                self._finish(sample, answer.outcome)
            else:
                self._unproved[sample] = Outcome.UNFINISHED if again else answer.outcome

    def _note_method(self, name: str) -> None:
        names = (self.report.decided_by or name).split(", ")
        self.report.decided_by = ", ".join(sorted({*names, name}))

    def _sort_unproved(self) -> None:
        unproved, self._unproved = self._unproved, {}
        for sample in self._classify(sorted(unproved)):
            if unproved[sample] == Outcome.UNFINISHED:
                self._alone.append(sample)
            else:
                self._finish(sample, unproved[sample])

    def _classify(self, samples: list[int]) -> list[int]:
        """Finish the samples that the model gets wrong, and return the others."""
        if not samples:
            return []
        classes, leads = self._model.predict([self._samples[sample] for sample in samples])
        self.report._records["prediction"][samples] = classes
        for sample, lead in zip(samples, leads, strict=True):
            if lead <= 0:
                self._finish(sample, Outcome.MISCLASSIFIED, margin=lead)
            elif math.isnan(lead):
                self.warn(_FAILS)
                self._finish(sample, Outcome.ERROR)
        return [sample for sample in samples if sample in self._samples]

    def _confirm(self, sample: int, point: Tensor) -> None:
        """A counterexample counts only inside its ball, and if the user's model agrees."""
        own, model = self._samples[sample], self._model
        witness = self._certifier.perturbation.nearest(own.image, point.to(model.sizes.dtype))
        prediction, lead = -1, math.nan
        if witness is not None:
            (prediction,), (lead,) = model.predict([own._replace(image=witness)])
        if witness is None or not lead <= 0:
            self._finish(sample, Outcome.UNCONFIRMED)
            return
        changed = model.inputs(own._replace(image=witness))
        example = Example(sample, model.inputs(own), changed, prediction)
        examples = sorted([*self.report.counterexamples, example], key=lambda one: one.sample)
        self.report.counterexamples = tuple(examples[: self._keep])
        self._finish(sample, Outcome.ATTACKED, margin=lead)

    def _finish(self, sample: int, outcome: Outcome, **columns: Any) -> None:
        for name, value in {**columns, "outcome": outcome}.items():
            self.report._records[name][sample] = value
        del self._samples[sample]
        self._cut_short.discard(sample)


def only_classified(
    report: Report, model: TracedModel, data: Iterator[Chunk], device: torch.device
) -> Report:
    """The report if the budget ran out during the trace. Correct samples stay unfinished."""
    parts = []
    for chunk in data:
        records = new_records(chunk)
        samples = [chunk.sample(place) for place in range(len(records))]
        if not chunk.start:
            model.sizes = _sizes_of(model.model(samples[0]), chunk.images[:1].to(device))
        require_labels(chunk, model.sizes.output_size)
        if chunk.targets is None:
            records["prediction"], leads = model.predict(samples)
        else:  # Without a graph the output's batch axis is not known, so they are run one by one.
            require_targets(model.sizes, chunk.targets)
            each = [model.predict([sample]) for sample in samples]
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
