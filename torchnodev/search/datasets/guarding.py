"""The last guard of an evaluation: the user's model runs on each sample that is proved."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchnodev.deadline import Deadline
from torchnodev.graph.checks.guard import guard, judge
from torchnodev.graph.checks.guard_run import CouldNotRun, real_run
from torchnodev.graph.nodes import Graph
from torchnodev.graph.recording.run import Model
from torchnodev.proof.regions import Perturbation
from torchnodev.search.datasets.predictions import batches

_SECONDS = 30.0  # For one run or comparison. The budget may have been spent on the proof.
_MOST_FAILURES = 3  # Then the model is left alone, since a stiff one takes long to fail.


class SampleGuard:
    """`graph` is of the model's whole output, with its softmax if it has one."""

    def __init__(self, model: Model, graph: Graph, perturbation: Perturbation) -> None:
        self._model, self._graph, self._perturbation = model, graph, perturbation
        self._has_seen_a_ball, self._failures = False, 0

    def scores(self, images: Tensor, warn: Callable[[str], None]) -> list[Tensor | None]:
        """The model's scores for each image, or None where it could not run.

        Raises UnsupportedModelError if they are not the graph's.
        """
        if not self._has_seen_a_ball:  # Once, also check a point off the samples, with its fields.
            ball = self._perturbation.ball(images[:1])
            for warning in guard(self._model, self._graph, ball, Deadline(_SECONDS)).warnings:
                warn(warning)
            self._has_seen_a_ball = True
        found: list[Tensor | None] = []
        for part in batches(self._graph, images):
            scores = self._run(part, warn)
            if ran := [index for index, own in enumerate(scores) if own is not None]:
                outputs = torch.stack([own for own in scores if own is not None])
                deadline = Deadline(_SECONDS)
                for warning in judge(self._model, self._graph, part[ran], outputs, deadline):
                    warn(warning)
            found += scores
        return found

    def _run(self, images: Tensor, warn: Callable[[str], None]) -> list[Tensor | None]:
        if self._failures >= _MOST_FAILURES:
            return [None] * len(images)
        try:
            output = real_run(self._model, images.to(self._graph.dtype), Deadline(_SECONDS)).output
            if len(output) != len(images) * self._graph.output_size:
                raise CouldNotRun("its output has another size")
            return list(output.view(len(images), -1).cpu().double())
        except CouldNotRun as error:
            if len(images) > 1:  # It may take only batches of one, or fail on one sample.
                return [own for image in images.split(1) for own in self._run(image, warn)]
            self._failures += 1
            warn(
                f"The model could not be run on every certified sample, since {error}. "
                "Those verdicts rest on the trace alone."
            )
            return [None]
