"""A data set in any usual form, as a stream of checked chunks."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torchnodev.errors import SpecificationError

_CHUNK_SAMPLES, _CHUNK_ENTRIES = 2048, 2**22
_ARRAYS = (Tensor, np.ndarray)
_FORMS = "Pass a Dataset of (image, label), a DataLoader, or a pair (images, labels)."
_TO_TENSOR = "Give the numbers that the model takes, as transform=ToTensor() does."


class Chunk(NamedTuple):
    """Consecutive samples, the first of which has the number `start`."""

    start: int
    images: Tensor
    labels: Tensor


def chunks(data: Any) -> Iterator[Chunk]:
    """The samples in order. The chunks do not depend on how the data were batched."""
    start, held, shape = 0, 0, None
    parts: list[tuple[Tensor, Tensor]] = []
    for batch in _batches(data):
        images, labels = batch
        shape = images.shape[1:] if shape is None else shape
        if images.shape[1:] != shape or not shape.numel():
            raise SpecificationError(
                f"Sample {start + held} has the shape {tuple(images.shape[1:])}, and sample 0 has "
                f"{tuple(shape)}. Give all samples one shape, with at least one entry."
            )
        size = max(1, min(_CHUNK_SAMPLES, _CHUNK_ENTRIES // shape.numel()))
        while len(images):
            room = size - held
            # Copied, since a loader may fill the same tensor again.
            parts.append((images[:room].clone(), labels[:room].clone()))
            held, images, labels = held + len(parts[-1][1]), images[room:], labels[room:]
            if held == size:
                yield _joined(start, parts)
                start, held, parts = start + held, 0, []
    if parts:
        yield _joined(start, parts)


def _batches(data: Any) -> Iterator[tuple[Tensor, Tensor]]:
    if isinstance(data, tuple | list) and len(data) == 2 and isinstance(data[0], _ARRAYS):
        yield _batch(data)
    elif isinstance(data, IterableDataset):
        yield from map(_sample, data)
    elif isinstance(data, (*_ARRAYS, str, Mapping)):
        raise SpecificationError(f"The data are a {type(data).__name__}. {_FORMS}")
    elif hasattr(data, "__len__") and hasattr(data, "__getitem__"):
        for index in range(len(data)):
            item = data[index]
            # A plain list may hold samples or batches, and only a batch has an axis of labels.
            is_batch = isinstance(data, tuple | list) and _labels(_pair(item)[1]).ndim > 0
            yield _batch(item) if is_batch else _sample(item)
    elif isinstance(data, Iterable):
        yield from map(_batch, data)
    else:
        kind = "a Dataset with no length" if isinstance(data, Dataset) else type(data).__name__
        raise SpecificationError(f"Cannot read samples from {kind}. {_FORMS}")


def _pair(item: Any) -> tuple[Any, Any]:
    if not isinstance(item, tuple | list) or len(item) < 2:
        raise SpecificationError(
            f"The data hold a {type(item).__name__} where (image, label) should be. {_FORMS}"
        )
    return item[0], item[1]


def _sample(item: Any) -> tuple[Tensor, Tensor]:
    image, label = _pair(item)
    return _batch((_images(image)[None], _labels(label)[None]))


def _batch(item: Any) -> tuple[Tensor, Tensor]:
    images, labels = _pair(item)
    images, labels = _images(images), _labels(labels)
    if images.ndim == 0 or labels.numel() != len(images):
        raise SpecificationError(
            f"Images of the shape {tuple(images.shape)} have labels of the shape "
            f"{tuple(labels.shape)}. The first axis is the batch: give one class index for each."
        )
    return images, labels.reshape(-1)


def _images(images: Any) -> Tensor:
    if not isinstance(images, _ARRAYS):
        kind = f"{type(images).__module__}.{type(images).__name__}"
        raise SpecificationError(f"An image is a {kind}, not a tensor. {_TO_TENSOR}")
    if isinstance(images, np.ndarray):
        images = torch.from_numpy(np.require(images, requirements=["C", "W"]))
    if not images.is_floating_point():
        raise SpecificationError(f"The images are {images.dtype}, not floats. {_TO_TENSOR}")
    return images.detach()


def _labels(labels: Any) -> Tensor:
    try:
        return labels.detach() if isinstance(labels, Tensor) else torch.tensor(labels)
    except (TypeError, ValueError, RuntimeError) as error:
        raise SpecificationError(
            f"A label is the index of a class, 0 or more, not {labels!r:.80}."
        ) from error


def _joined(start: int, parts: list[tuple[Tensor, Tensor]]) -> Chunk:
    images, labels = (torch.cat(column).cpu() for column in zip(*parts, strict=True))
    images = images.to(torch.promote_types(images.dtype, torch.float32)).contiguous()
    if not images.sum().isfinite() and (bad := (~images.isfinite()).nonzero()).numel():
        raise SpecificationError(
            f"Sample {start + int(bad[0, 0])} holds NaN or an infinity. Give finite numbers."
        )
    if (bad := ((labels < 0) | (labels != labels.long())).nonzero()).numel():
        raise SpecificationError(
            f"Sample {start + int(bad[0])} has the label {labels[bad[0]].item():g}. "
            "A label is the index of a class, 0 or more."
        )
    return Chunk(start, images, labels.long())
