"""The user's model in an evaluation: its graphs, and its predictions.

Inputs that are held fixed are constants of a graph, so each set of their values has its own.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.graph.arguments import naming_arguments
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Graph
from torchnodev.graph.recording.run import Model
from torchnodev.proof.regions import Perturbation
from torchnodev.properties.base import Property
from torchnodev.properties.linear import Inside, Label
from torchnodev.properties.specification import checked_graph
from torchnodev.search.datasets.classifier import trace_classifier, trace_regressor
from torchnodev.search.datasets.dataset import Chunk, Sample
from torchnodev.search.datasets.guarding import SampleGuard
from torchnodev.search.datasets.predictions import classify, scores_of
from torchnodev.search.datasets.regression import BatchFirst, errors_of, require_targets, within
from torchnodev.search.datasets.several_inputs import SeveralInputs
from torchnodev.search.sizes import require_room_for_rows

_KEPT_GRAPHS = 32


class Traced(NamedTuple):
    """`graph` is what is bounded: of the logits, or for regression of the errors."""

    graph: Graph
    fingerprint: str
    guard: SampleGuard
    warnings: tuple[str, ...]


class TracedModel:
    # A graph of the model itself, of which a plain run needs the sizes and the dtype.
    sizes: Graph

    def __init__(
        self,
        model: Callable[..., Any],
        several: SeveralInputs | None,
        first: Chunk,
        perturbation: Perturbation,
        tolerance: float | None,
        device: torch.device,
    ) -> None:
        self._model, self._several, self._first = model, several, first
        self._perturbation, self._tolerance, self._device = perturbation, tolerance, device
        self._traced: dict[bytes, Traced] = {}
        self._batch_axis = 0

    def model(self, sample: Sample) -> Model:
        """From a batch of images with this sample's held inputs to their outputs, batch first."""
        model = self._of_images(sample)
        if not self._batch_axis:
            return model
        moved = BatchFirst(model)
        moved.axis = self._batch_axis
        return moved

    def traced(self, sample: Sample) -> Traced:
        """Traced on first use. The one that was used longest ago makes room."""
        key = sample.held_values
        traced = self._traced.pop(key, None) or self._trace(sample)
        if len(self._traced) >= _KEPT_GRAPHS:
            del self._traced[next(iter(self._traced))]
        self._traced[key] = traced
        return traced

    def predict(self, samples: Sequence[Sample]) -> tuple[list[int], list[float]]:
        """What the model makes of each sample, in eval mode, as `judge` gives it."""
        return self.judge(self.scores(samples), samples)

    def scores(self, samples: Sequence[Sample]) -> Tensor:
        """(samples, outputs), in float64 on the CPU. NaN where the model fails."""
        scores = torch.empty(
            len(samples), self.sizes.output_size, dtype=torch.float64, device="cpu"
        )
        for places in groups(sample.held_values for sample in samples):
            images = torch.stack([samples[place].image for place in places]).to(self._device)
            scores[places] = scores_of(self.model(samples[places[0]]), self.sizes, images)
        return scores

    def judge(self, scores: Tensor, samples: Sequence[Sample]) -> tuple[list[int], list[float]]:
        """Each sample's class, and a lead that is above 0 if it is right. NaN gives −1 and NaN."""
        if self._tolerance is None:
            return classify(scores, [sample.label for sample in samples])
        targets = torch.stack([sample.target for sample in samples if sample.target is not None])
        return within(scores, targets, self._tolerance)

    def inputs(self, sample: Sample) -> Tensor | tuple[Tensor, ...]:
        """A copy of the sample as the model takes it, without a batch axis."""
        image = sample.image.to("cpu", self.sizes.dtype, copy=True)
        return image if self._several is None else self._several.parted(image, sample.held)

    def _of_images(self, sample: Sample) -> Model:
        if self._several is None:
            return self._model
        return self._several.model(self._model, sample.held)

    def _trace(self, sample: Sample) -> Traced:
        model, (_, images, _, targets, _) = self._of_images(sample), self._first
        with naming_arguments(model):
            if targets is None:
                own, warnings = trace_classifier(model, images, self._perturbation)
                graph = checked_graph(own, Label(0))
            else:
                own, warnings, self._batch_axis = trace_regressor(model, images, self._perturbation)
                require_targets(own, targets)
                graph = errors_of(own, self._device)
        require_room_for_rows(graph, property_of(0, self._tolerance))
        self.sizes, guard = own, SampleGuard(self.model(sample), own, self._perturbation)
        return Traced(graph, fingerprint(graph), guard, warnings)


def property_of(label: int, tolerance: float | None) -> Property:
    """What must hold of a `Traced` graph."""
    return Label(label) if tolerance is None else Inside(-tolerance, tolerance)


def held_digest(sample: Sample) -> str:
    return hashlib.sha256(sample.held_values).hexdigest()


def groups(keys: Iterable[object]) -> list[list[int]]:
    """The places of equal keys."""
    places: dict[object, list[int]] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, []).append(place)
    return list(places.values())
