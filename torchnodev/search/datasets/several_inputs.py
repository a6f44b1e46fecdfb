"""Samples that are several arguments of a model: which of them vary, joined into one input."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchnodev.errors import SpecificationError
from torchnodev.graph.arguments import Joined, Repeated, Varying, parted
from torchnodev.graph.recording.run import Model
from torchnodev.proof.regions import limits_of, spread
from torchnodev.search.datasets.dataset import Chunk


def required_arguments(model: Any) -> int:
    """How many positional arguments a call must have, and 1 if that cannot be told."""
    try:
        signature = inspect.signature(model.forward if isinstance(model, nn.Module) else model)
    except (TypeError, ValueError):
        return 1
    each = signature.parameters.values()
    return max(sum(p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in each), 1)


class SeveralInputs:
    """An input is held fixed if it has integers or its mask is False.

    `clip` and `mask` are those of the joined input.
    """

    def __init__(self, first: Chunk, clip: Any, mask: Any) -> None:
        inputs = first.images, *first.held
        masks = [True] * len(inputs) if mask is None else mask
        if not isinstance(masks, tuple | list) or len(masks) != len(inputs):
            raise SpecificationError(
                f"A sample has {len(inputs)} inputs, so mask must have an entry for each: True, "
                "False to hold it fixed, or a mask of its entries."
            )
        is_each = isinstance(clip, tuple | list) and len(clip) == len(inputs)
        is_each = is_each and all(own is None or isinstance(own, tuple | list) for own in clip)
        self._shapes: list[torch.Size | None] = []
        entries = []
        for values, own, limits in zip(
            inputs, masks, clip if is_each else [clip] * len(inputs), strict=True
        ):
            shape = values.shape[1:]
            moves = spread(True if own is None else own, shape, "mask")
            varies = values.is_floating_point() and bool(moves.any())
            self._shapes.append(shape if varies else None)
            if varies:
                entries.append((*limits_of(limits, shape), moves))
        if not entries:
            raise SpecificationError(
                "No input of a sample may change, since each has integers or is masked. "
                "Let at least one input of floats vary."
            )
        lower, upper, self.mask = map(torch.cat, zip(*entries, strict=True))
        self.clip = lower, upper

    def joined(self, chunk: Chunk) -> Chunk:
        pairs = list(zip((chunk.images, *chunk.held), self._shapes, strict=True))
        varying = [v.reshape(len(v), math.prod(shape)) for v, shape in pairs if shape is not None]
        held = tuple(values for values, shape in pairs if shape is None)
        return chunk._replace(images=torch.cat(varying, 1), held=held)

    def model(self, model: Callable[..., Any], held: tuple[Tensor, ...]) -> Model:
        """The model as a function of joined inputs, for the samples with these held ones."""
        return Joined.of(model, self._arguments(held))

    def parted(self, image: Tensor, held: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """One sample's inputs."""
        return parted(image, self._arguments(held))

    def _arguments(self, held: tuple[Tensor, ...]) -> list[Varying | Repeated]:
        values = iter(held)
        return [Repeated(next(values)) if s is None else Varying(s) for s in self._shapes]
