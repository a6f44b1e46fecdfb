"""The tensors in a `torch.save` archive that also holds objects of unknown classes.

Nothing that the file names is imported or called. Tensors are read as plain descriptions, and every
other object becomes an `Unknown`.
"""

import pickle
import sys
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

# How many dictionaries deep a checkpoint's tensors are looked for.
DEEPEST = 6

_DTYPES = {
    "BFloat16Storage": torch.bfloat16,
    "BoolStorage": torch.bool,
    "ByteStorage": torch.uint8,
    "CharStorage": torch.int8,
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "IntStorage": torch.int32,
    "LongStorage": torch.int64,
    "ShortStorage": torch.int16,
}


class Unknown:
    """Accepts whatever a pickle does to an object, and keeps its class's path and its state."""

    path = ""
    state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        if not isinstance(self.state, dict):
            self.state = {}
        self.state[key] = value

    def _ignore(self, *arguments: Any, **keywords: Any) -> None:
        pass

    __init__ = __call__ = append = extend = add = _ignore


class _View(NamedTuple):
    storage: tuple[Any, ...]  # "storage", dtype, record, device, length
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # A pickle can set attributes on what it is given, so functions and classes are made anew.
        match module, name:
            case "collections", "OrderedDict":
                return OrderedDict
            case "torch", _ if name in _DTYPES:
                return _DTYPES[name]
            case "torch._utils", "_rebuild_tensor_v2":
                # A seventh argument marks a negated or conjugated view.
                return lambda *parts: Unknown() if any(parts[6:]) else _View(*parts[:4])
            case "torch._utils", "_rebuild_parameter":
                return lambda data, *_: data
        return type("Unknown", (Unknown,), {"path": f"{module}.{name}"})

    def persistent_load(self, identifier: Any) -> Any:
        return identifier


def read_checkpoint(path: Path) -> Any:
    """The saved object, with the tensors that its dictionaries hold."""
    with zipfile.ZipFile(path) as archive:
        folder = archive.namelist()[0].partition("/")[0]
        order = f"{folder}/byteorder"
        if order in archive.namelist() and archive.read(order).decode() != sys.byteorder:
            raise ValueError("the file has another byte order")

        def tensor(view: _View) -> Tensor:
            _, dtype, record, *_ = view.storage
            data = bytearray(archive.read(f"{folder}/data/{record}"))
            flat = torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype)
            return flat.as_strided(view.shape, view.strides, view.offset)

        def filled(value: Any, depth: int) -> Any:
            if isinstance(value, dict) and depth:
                return {key: filled(item, depth - 1) for key, item in value.items()}
            is_tensor = isinstance(value, _View) and isinstance(value.storage[1], torch.dtype)
            return tensor(value) if is_tensor else value

        with archive.open(f"{folder}/data.pkl") as file:
            return filled(_Reader(file).load(), DEEPEST)
