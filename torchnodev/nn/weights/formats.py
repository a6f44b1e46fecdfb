"""A state dict and hyper-parameters from a file. Its first bytes tell the format, not its name."""

import json
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.nn.weights.checkpoints import DEEPEST, Unknown, read_checkpoint

# Where checkpoints keep the state dict.
_CHECKPOINT_KEYS = ("state_dict", "model_state_dict", "model")
# Lightning's key in a checkpoint. In safetensors it is a key of the metadata, and holds JSON.
HYPERPARAMETERS = "hyper_parameters"
_FIX = "Save the model's state_dict() with torch.save or as safetensors."


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    if not path.is_file():
        raise SpecificationError(
            f"There is no weights file {path}. In a config, a path is relative to the config."
        )
    if path.suffix.lower() == ".onnx":
        raise SpecificationError(
            f"{path} is a whole network, not a state dict. Read it with load_onnx, or in a config "
            f"write `model: {path.name}`."
        )
    try:
        yield
    except SpecificationError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise SpecificationError(
            f"{path} is unreadable, cut short or no weights file. {_FIX}"
        ) from error


def read_hyperparameters(path: Path) -> Mapping[str, Any]:
    """Empty if the file records none. An object of a class that torch distrusts is an `Unknown`."""
    with _reading(path):
        if _is_safetensors(path):
            with safetensors.safe_open(path, "pt") as file:
                record = json.loads((file.metadata() or {}).get(HYPERPARAMETERS, "{}"))
        else:
            data = _read(path)
            record = data.get(HYPERPARAMETERS, {}) if isinstance(data, Mapping) else {}
    if isinstance(record, Unknown):  # A namespace, or a subclass of dict.
        record = record.state
    return record if isinstance(record, Mapping) else {HYPERPARAMETERS: record}


def read_saved(path: Path) -> Any:
    """All that the file holds, for `state_dict_in` and `parts_of`."""
    with _reading(path):
        return _read(path)


def parts_of(saved: Any) -> dict[str, dict[str, Tensor]]:
    """Each group of tensors whose names start alike, by that start, such as "ema.module".

    A name runs through the nested dictionaries. The usual place of the state dict may be left out.
    """
    parts: dict[str, dict[str, Tensor]] = {}
    for root in (_usual_place(saved), saved):
        found: dict[str, dict[str, Tensor]] = {}
        for name, tensor in _named_tensors(root, DEEPEST):
            words = name.split(".")
            for cut in range(1, len(words)):
                found.setdefault(".".join(words[:cut]), {})[".".join(words[cut:])] = tensor
        parts |= found
    return parts


def _named_tensors(data: Any, depth: int) -> Iterator[tuple[str, Tensor]]:
    for key, value in data.items() if depth and isinstance(data, Mapping) else ():
        if isinstance(value, Tensor):
            yield str(key), value
        for name, tensor in _named_tensors(value, depth - 1):
            yield f"{key}.{name}", tensor


def _usual_place(saved: Any) -> Any:
    if not isinstance(saved, Mapping):
        return saved
    return next((saved[k] for k in _CHECKPOINT_KEYS if isinstance(saved.get(k), Mapping)), saved)


def state_dict_in(saved: Any, path: Path) -> Mapping[str, Tensor]:
    """The saved object itself, or the state dict that a checkpoint keeps in a usual place."""
    data = _usual_place(saved)
    values = data.values() if isinstance(data, Mapping) else [data]
    if any(isinstance(value, Unknown) for value in values):
        raise SpecificationError(
            f"{path} holds something other than tensors, and loading it could run code. {_FIX}"
        )
    if not isinstance(data, Mapping) or not all(
        isinstance(key, str) and isinstance(value, Tensor) for key, value in data.items()
    ):
        raise SpecificationError(f"{path} holds no state dict. {_FIX}")
    return data


def is_matlab(path: Path) -> bool:
    return _head(path).startswith(b"MATLAB")


def _is_safetensors(path: Path) -> bool:
    return _head(path)[8:9] == b"{"  # Eight bytes of length, then a JSON header.


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(10)


def _read(path: Path) -> Any:
    if is_matlab(path):
        return _read_matlab(path)
    if _is_safetensors(path):
        return safetensors.torch.load_file(path)
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        return read_checkpoint(path) if zipfile.is_zipfile(path) else Unknown()


def _read_matlab(path: Path) -> dict[str, Tensor]:
    """The form of Manzanas Lopez et al.: `names` lists the keys, and the cells `Wb` the values."""
    import numpy as np
    from scipy.io import loadmat

    if _head(path) == b"MATLAB 7.3":
        raise SpecificationError(f"{path} is a MATLAB 7.3 file. Save it again with '-v7'.")
    content = loadmat(path, variable_names=("names", "Wb"))
    names, cells = content.get("names"), content.get("Wb")
    if names is None or cells is None or cells.dtype != object or names.size != cells.size:
        raise SpecificationError(
            f"{path} is a MATLAB file of another form. Save the state dict's keys as `names`, "
            "and their values in the same order as the cell array `Wb`."
        )
    return {
        np.asarray(name).item().strip(): torch.tensor(np.ascontiguousarray(cell))
        for name, cell in zip(names.flat, cells.flat, strict=True)
    }
