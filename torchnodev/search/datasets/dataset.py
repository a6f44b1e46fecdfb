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

# The model's arguments, and then the labels or the targets. The first axis of each is the batch.
Columns = tuple[Tensor, ...]


class Sample(NamedTuple):
    image: Tensor
    label: int
    target: Tensor | None
    held: tuple[Tensor, ...]

    @property
    def held_values(self) -> bytes:
        """Samples in which they are equal share a graph."""
        return b"".join(value.numpy().tobytes() for value in self.held)


class Chunk(NamedTuple):
    """Consecutive samples, the first of which has the number `start`.

    For regression there are float64 `targets`, and every label is 0. A model's further arguments
    are in `held`, until `SeveralInputs` joins those that vary to the `images`.
    """

    start: int
    images: Tensor
    labels: Tensor
    targets: Tensor | None = None
    held: tuple[Tensor, ...] = ()

    def sample(self, place: int) -> Sample:
        target = None if self.targets is None else self.targets[place]
        held = tuple(values[place] for values in self.held)
        return Sample(self.images[place], int(self.labels[place]), target, held)


def chunks(data: Any, *, arguments: int = 1, regression: bool = False) -> Iterator[Chunk]:
    """The samples in order. The chunks do not depend on how the data were batched.

    An item of the data begins with that many `arguments` of the model, or with a tuple of them all.
    """
    start, held, first = 0, 0, None
    parts: list[Columns] = []
    for columns in _Reader(arguments, regression).batches(data):
        shapes = [column.shape[1:] for column in columns]
        first = shapes if first is None else first
        if shapes != first or not all(shape.numel() for shape in shapes):
            own, usual = (
                " and ".join(str(tuple(shape)) for shape in each[: None if regression else -1])
                for each in (shapes, first)
            )
            raise SpecificationError(
                f"Sample {start + held} has the shape {own}, and sample 0 has {usual}. "
                "Give all samples one shape, with at least one entry."
            )
        entries = sum(shape.numel() for shape in shapes[:-1])
        size = max(1, min(_CHUNK_SAMPLES, _CHUNK_ENTRIES // entries))
        while len(columns[0]):
            room = size - held
            # Copied, since a loader may fill the same tensor again.
            parts.append(tuple(column[:room].clone() for column in columns))
            held, columns = held + len(parts[-1][0]), tuple(column[room:] for column in columns)
            if held == size:
                yield _joined(start, parts, regression)
                start, held, parts = start + held, 0, []
    if parts:
        yield _joined(start, parts, regression)


def columns_of(batch: Any, *, arguments: int = 1, regression: bool = False) -> Columns:
    """Those of one batch, as a loader gives it."""
    return _Reader(arguments, regression).batch(batch)


class _Reader(NamedTuple):
    arguments: int
    regression: bool

    def batches(self, data: Any) -> Iterator[Columns]:
        if self._is_one_batch(data):
            yield self.batch(data)
        elif isinstance(data, IterableDataset):
            yield from map(self._sample, data)
        elif isinstance(data, (*_ARRAYS, str, Mapping)):
            raise SpecificationError(f"The data are a {type(data).__name__}. {_FORMS}")
        elif hasattr(data, "__len__") and hasattr(data, "__getitem__"):
            for index in range(len(data)):
                item = data[index]
                is_batch = isinstance(data, tuple | list) and self._has_batch_axis(item)
                yield self.batch(item) if is_batch else self._sample(item)
        elif isinstance(data, Iterable):
            yield from map(self.batch, data)
        else:
            kind = "a Dataset with no length" if isinstance(data, Dataset) else type(data).__name__
            raise SpecificationError(f"Cannot read samples from {kind}. {_FORMS}")

    def batch(self, item: Any) -> Columns:
        return self._checked(self._columns(item))

    def _sample(self, item: Any) -> Columns:
        return self._checked(tuple(column[None] for column in self._columns(item)))

    def _is_one_batch(self, data: Any) -> bool:
        if not isinstance(data, tuple | list) or len(data) not in (2, self.arguments + 1):
            return False
        if isinstance(data[0], tuple | list):  # Several arguments, or the first item of a list.
            return (len(data) == 2 and isinstance(data[1], _ARRAYS)) or _holds_numbers(data[1])
        return isinstance(data[0], _ARRAYS)

    def _has_batch_axis(self, item: Any) -> bool:
        """A plain list may hold samples or batches, and only a batch has an axis of labels."""
        first, *_, last = self._columns(item)
        if self.regression:
            return first.ndim > 1 and first.shape[:1] == last.shape[:1]
        return last.ndim > 0

    def _columns(self, item: Any) -> Columns:
        if not isinstance(item, tuple | list) or len(item) < 2:
            raise SpecificationError(
                f"The data hold a {type(item).__name__} where (image, label) should be. {_FORMS}"
            )
        if isinstance(item[0], tuple | list) and any(isinstance(x, _ARRAYS) for x in item[0]):
            arguments, last = item[0], item[1]
        else:
            count = min(self.arguments, len(item) - 1)
            arguments, last = item[:count], item[count]
        tensors = [_images(arguments[0])] if len(arguments) == 1 else map(_argument, arguments)
        return *tensors, _targets(last) if self.regression else _labels(last)

    def _checked(self, columns: Columns) -> Columns:
        *arguments, last = columns
        count = len(last) if self.regression and last.ndim else last.numel()
        for images in arguments:
            if images.ndim == 0 or len(images) != count:
                names = (
                    ("Inputs", "targets", "target")
                    if self.regression
                    else ("Images", "labels", "class index")
                )
                advice = "" if self.regression else " For regression, give a tolerance."
                raise SpecificationError(
                    f"{names[0]} of the shape {tuple(images.shape)} have {names[1]} of the shape "
                    f"{tuple(last.shape)}. The first axis is the batch: give one {names[2]} for "
                    f"each.{advice}"
                )
        return *arguments, last if self.regression and last.ndim else last.reshape(-1)


def _holds_numbers(values: Any) -> bool:
    return isinstance(values, tuple | list) and all(np.isscalar(value) for value in values)


def _images(images: Any) -> Tensor:
    if not isinstance(images, _ARRAYS):
        kind = f"{type(images).__module__}.{type(images).__name__}"
        raise SpecificationError(f"An image is a {kind}, not a tensor. {_TO_TENSOR}")
    images = _tensor(images, "An image holds floats")
    if not images.is_floating_point():
        raise SpecificationError(f"The images are {images.dtype}, not floats. {_TO_TENSOR}")
    return images


def _argument(values: Any) -> Tensor:
    return _tensor(values, "Each of several inputs is a tensor, an array or a number")


def _labels(labels: Any) -> Tensor:
    """In float64 or int64, since torch can hardly compute with its wider unsigned integers."""
    labels = _tensor(labels, "A label is the index of a class, 0 or more")
    return labels.double() if labels.is_floating_point() else labels.long()


def _targets(targets: Any) -> Tensor:
    return _tensor(targets, "A target is a tensor, an array or a number").double()


def _tensor(values: Any, rule: str) -> Tensor:
    try:
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.require(values, requirements=["C", "W"]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise SpecificationError(f"{rule}, not {values!r:.80}.") from error
    if values.is_complex():
        raise SpecificationError(f"{rule}, not a complex number.")
    return values.detach()


def _joined(start: int, parts: list[Columns], regression: bool) -> Chunk:
    *arguments, last = (torch.cat(column).cpu() for column in zip(*parts, strict=True))
    images, *held = (_finite(start, values) for values in arguments)
    if regression:
        labels = torch.zeros(len(last), dtype=torch.long)
        return Chunk(start, images, labels, _finite(start, last), tuple(held))
    if (bad := ((last < 0) | (last != last.long())).nonzero()).numel():
        raise SpecificationError(
            f"Sample {start + int(bad[0])} has the label {last[bad[0]].item():g}. "
            "A label is the index of a class, 0 or more. For regression, give a tolerance."
        )
    return Chunk(start, images, last.long(), None, tuple(held))


def _finite(start: int, values: Tensor) -> Tensor:
    if not values.is_floating_point():
        return values.contiguous()
    values = values.to(torch.promote_types(values.dtype, torch.float32)).contiguous()
    if not values.sum().isfinite() and (bad := (~values.isfinite()).nonzero()).numel():
        raise SpecificationError(
            f"Sample {start + int(bad[0, 0])} holds NaN or an infinity. Give finite numbers."
        )
    return values
