"""What the user's own model says of some inputs."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchnodev.graph.nodes import Graph
from torchnodev.graph.preservation import preserved
from torchnodev.graph.recording.run import Model, output_tensors

_BATCH_ENTRIES = 2**18


def classify(scores: Tensor, labels: Sequence[int]) -> tuple[list[int], list[float]]:
    """Each sample's class, and its label's lead over the best rival.

    A tie goes to the rival. For a sample that holds NaN, they are -1 and NaN.
    """
    own = torch.tensor(labels)
    rival, lead = leads(scores, own)
    classes = torch.where(lead > 0, own, rival).masked_fill(lead.isnan(), -1)
    return classes.tolist(), lead.tolist()


def scores_of(model: Model, graph: Graph, images: Tensor) -> Tensor:
    """(samples, classes), in float64 on the CPU. NaN where the model fails."""
    with preserved(model, images.device, gradients=False):
        return torch.cat([_scores(model, graph, part) for part in batches(graph, images)])


def batches(graph: Graph, images: Tensor) -> Sequence[Tensor]:
    """The images in parts that the model takes at once."""
    return images.split(max(1, _BATCH_ENTRIES // graph.input_size))


def leads(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Each label's best rival, and its lead over that."""
    rival_score, rival = scores.scatter(1, labels[:, None], -torch.inf).max(1)
    return rival, scores.gather(1, labels[:, None])[:, 0] - rival_score


def _scores(model: Model, graph: Graph, images: Tensor) -> Tensor:
    # A model may take only batches of one, and one sample's solve may fail for a whole batch.
    with suppress(Exception):
        (scores,) = output_tensors(model(images.to(graph.dtype, copy=True)))
        if len(images) == 1 or len(scores) == len(images):
            return scores.reshape(len(images), graph.output_size).cpu().double()
    if len(images) == 1:
        return torch.full((1, graph.output_size), torch.nan, dtype=torch.float64)
    return torch.cat([_scores(model, graph, image) for image in images.split(1)])
