"""A config's description of a file, and the numbers that it stands for."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.cli.config.files import images
from torchnodev.cli.config.files.arrays import INPUT_NAMES, LABEL_NAMES, read_array
from torchnodev.cli.config.files.tables import LABEL_COLUMNS, Table
from torchnodev.cli.config.keys import section
from torchnodev.cli.config.reading import located, option
from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".gz")
_ARRAYS = (".npy", ".npz")
_KEYS = ("path", "inputs", "labels", "header", "shape", "divide_by")


def read_dataset(data: Any) -> Any:
    """What `data` names, as `evaluate` takes it."""
    source = _Source(data, "data", (*_KEYS, "classes"))
    if source.path.is_dir():
        return source.image_folder()
    inputs, labels = source.scaled(source.shaped(source.inputs())), source.labels()
    if len(inputs) != len(labels):
        raise SpecificationError(
            f"{source.path} has {len(inputs)} samples, and there are {len(labels)} labels. "
            "Give one label for each sample, with the samples along the first axis."
        )
    return inputs, labels


def with_files_read(data: Any, name: str = "inputs") -> Any:
    """A config's `inputs`, with numbers in the place of each file."""
    if _names_file(data) or (isinstance(data, dict) and "path" in data):
        return _Source(data, name, (*_KEYS, "sample")).point()
    if isinstance(data, dict):
        return {key: with_files_read(value, f"{name}.{key}") for key, value in data.items()}
    if isinstance(data, list):
        return [with_files_read(item, f"{name}.{index}") for index, item in enumerate(data)]
    return data


def _names_file(value: Any) -> bool:
    suffixes = (*_TABLES, *_ARRAYS, *images.SUFFIXES, ".xlsx", ".xls")
    return isinstance(value, str | os.PathLike) and os.fspath(value).lower().endswith(suffixes)


class _Source:
    """`data` is a path, or a mapping with `path` and some of `keys`. It stands at `name`."""

    def __init__(self, data: Any, name: str, keys: Sequence[str]) -> None:
        self._name = name
        self._data = section(data if isinstance(data, dict) else {"path": data}, name, keys)
        self.path = self._existing("path")
        self._suffix = self.path.suffix.lower()

    def point(self) -> Tensor:
        """One input of a model. With `sample`, the file is a data set, and this is one of them."""
        sample = self._option("sample", int)
        if self.path.is_dir():
            files = images.list_images(self.path)[0]
            return self._image(files[self._checked(sample, len(files))], self._grey(files))[None]
        if self._suffix in images.SUFFIXES:
            return self._image(self.path, self._grey([self.path]))[None]
        values = self.inputs()
        if sample is not None:
            values = values[self._checked(sample, len(values))]
        elif self._suffix not in _ARRAYS and 1 in values.shape:
            values = values.ravel()
        elif self._suffix not in _ARRAYS and "shape" not in self._data:
            self._checked(None, len(values))
        elif "shape" not in self._data:
            return self.scaled(values)
        batch = self.scaled(self.shaped(values[None]))
        return batch[0] if batch.ndim == 2 else batch

    def inputs(self) -> np.ndarray:
        chosen, key = self._data.get("inputs"), f"{self._name}.inputs"
        if self._suffix in _ARRAYS:
            values = read_array(self.path, chosen, (*INPUT_NAMES, "arr_0"), key)
            if values.dtype.kind in "US":
                raise SpecificationError(f"{self.path} holds text. Save the inputs as numbers.")
            return np.atleast_1d(values)
        table = self._table
        if chosen is None:
            return table.numbers(table.other_columns(self._label_columns()))
        return table.numbers(table.columns(chosen, key))

    def labels(self) -> Tensor:
        chosen, key = self._data.get("labels"), f"{self._name}.labels"
        if _names_file(chosen):
            other = _Source(self._existing("labels"), key, _KEYS)
            if other._suffix in _ARRAYS:
                values = read_array(other.path, None, LABEL_NAMES, key)
            else:
                table = Table(other.path, self._option("header", bool))
                columns = table.columns_called(LABEL_COLUMNS) or table.other_columns(())
                values = _label_values(table, columns)
                values = values.T if len(values) == 1 else values
        elif self._suffix == ".npz":
            values = read_array(self.path, chosen, (*LABEL_NAMES, "arr_1"), key)
            if np.array_equal(values, self.inputs()) and chosen is None:
                raise SpecificationError(f"{self.path} has no labels. Name their file with {key}.")
        elif self._suffix == ".npy":
            raise SpecificationError(f"{self.path} has no labels. Name their file with {key}.")
        elif columns := self._label_columns():
            values = _label_values(self._table, columns)
        else:
            raise SpecificationError(
                f"No one column of {self.path} is called label, class or target. Give {key}: the "
                "column's name, its number (0 is the first and -1 the last), or another file."
            )
        values = np.atleast_1d(values[:, 0] if values.shape[1:] == (1,) else values)
        if values.dtype.kind in "US" or "classes" in self._data:
            return torch.tensor(self._class_numbers([_text(value) for value in values.tolist()]))
        return torch.tensor(values if values.dtype.kind == "f" else values.astype(np.int64))

    def image_folder(self) -> images.ImageFiles:
        files, names = images.list_images(self.path)
        found, grey = sorted(set(names)), self._grey(files)
        numbered = [int(name) for name in found if name.isdecimal()]
        # Folders called 3 and 7 may be the classes 3 and 7, or 0 and 1 as for torchvision.
        is_clear = len(numbered) < len(found) or numbered == list(range(len(found)))
        labels = self._class_numbers(names, found if is_clear else None)
        return images.ImageFiles(files, labels, lambda file: self._image(file, grey))

    def shaped(self, batch: np.ndarray) -> np.ndarray:
        if self._shape is None:
            return batch[:, None] if batch.ndim == 1 else batch
        have, want = (tuple(n for n in shape if n != 1) for shape in (batch.shape[1:], self._shape))
        if len(have) == 3 and have != want == (have[2], *have[:2]):  # The channels come last.
            return np.moveaxis(batch.reshape(-1, *have), 3, 1).reshape(-1, *self._shape)
        if math.prod(have) != math.prod(want) or (have != want and min(len(have), len(want)) > 1):
            raise SpecificationError(
                f"A sample of {self.path} has the shape {list(batch.shape[1:])}, which does not "
                f"fit {self._name}.shape, {list(self._shape)}. Give the shape of one sample."
            )
        return batch.reshape(-1, *self._shape)

    def scaled(self, values: np.ndarray, default: float | None = None) -> Tensor:
        divisor = self._option("divide_by", float)
        divisor = default if divisor is None else divisor
        if divisor is None and values.dtype == np.uint8:
            raise SpecificationError(
                f"{self.path} holds bytes. Set {self._name}.divide_by to 255 if the model takes "
                "pixels in [0, 1], or to 1 if it takes them as they are."
            )
        if divisor is not None and not 0 < divisor < math.inf:
            raise SpecificationError(f"{self._name}.divide_by must be above 0, not {divisor:g}.")
        # Bytes become float32, as with torchvision's ToTensor.
        kind = np.float32 if values.dtype in (np.uint8, np.float16, np.float32) else np.float64
        return torch.from_numpy(np.ascontiguousarray(values, kind)) / (divisor or 1)

    def _image(self, file: Path, grey: bool) -> Tensor:
        return self.scaled(self.shaped(images.read_pixels(file, grey)[None]), default=255)[0]

    def _grey(self, files: list[Path]) -> bool:
        if self._shape is not None and len(self._shape) == 3:
            return self._shape[0] == 1
        return all(map(images.is_grey, files))

    def _label_columns(self) -> list[int]:
        chosen = self._data.get("labels")
        if chosen is not None and not _names_file(chosen):
            return self._table.columns(chosen, f"{self._name}.labels")
        called = self._table.columns_called(LABEL_COLUMNS)
        return called if len(called) == 1 else []

    def _class_numbers(self, names: list[str], default: list[str] | None = None) -> list[int]:
        classes, key = self._data.get("classes", default), f"{self._name}.classes"
        if not isinstance(classes, list):
            raise SpecificationError(
                f"The classes of {self.path} are called {', '.join(sorted(set(names))):.200}. "
                f"List them under {key}, in the order of the model's outputs."
            )
        numbers = {_text(name): number for number, name in enumerate(classes)}
        if len(numbers) < len(classes):
            raise SpecificationError(f"{key} holds a name twice. Keep one of them.")
        if (other := next((name for name in names if name not in numbers), None)) is not None:
            raise SpecificationError(
                f"{self.path} has the class {other!r}, and {key} does not."
                f"{suggestion(other, numbers)} List every class."
            )
        return [numbers[name] for name in names]

    def _checked(self, sample: int | None, count: int) -> int:
        if sample is None or not 0 <= sample < count:
            raise SpecificationError(
                f"{self.path} holds {count} samples. Choose one with {self._name}.sample, "
                f"from 0 to {count - 1}."
            )
        return sample

    @cached_property
    def _table(self) -> Table:
        if self._suffix not in _TABLES:
            raise SpecificationError(
                f"{self._name} cannot be read from {self.path}. Save it as .csv, .npy or .npz, or "
                "give a folder of images."
            )
        return Table(self.path, self._option("header", bool))

    @cached_property
    def _shape(self) -> tuple[int, ...] | None:
        if (shape := self._data.get("shape")) is None:
            return None
        if not isinstance(shape, list) or not all(type(n) is int and n > 0 for n in shape):
            raise SpecificationError(
                f"{self._name}.shape must list sizes, as in [1, 28, 28], not {shape!r:.80}."
            )
        return tuple(shape)

    def _option(self, key: str, kind: type) -> Any:
        return option(f"{self._name}.{key}", self._data[key], kind) if key in self._data else None

    def _existing(self, key: str) -> Path:
        value = self._data.get(key)
        if not isinstance(value, str | os.PathLike):
            raise SpecificationError(f"{self._name}.{key} must name a file, not {value!r:.80}.")
        if not (path := Path(located(value)).expanduser()).exists():
            raise SpecificationError(
                f"There is no file {path} for {self._name}. In a config, a path is relative to "
                "the config."
            )
        return path


def _label_values(table: Table, columns: list[int]) -> np.ndarray:
    return table.texts(columns) if table.is_text(columns) else table.numbers(columns)


def _text(label: Any) -> str:
    if isinstance(label, float):
        return repr(label).removesuffix(".0")
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)
