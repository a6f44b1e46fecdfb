"""Weights from a file, without running any code that the file holds."""

import pickle
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from torchnodev.errors import SpecificationError

# What DataParallel, a LightningModule, torch.compile and ODEBlock put before a module's keys.
_WRAPPERS = {"module", "model", "_orig_mod", "field"}
# Where checkpoints keep the state dict.
_CHECKPOINT_KEYS = ("state_dict", "model_state_dict", "model")


def load_weights(model: nn.Module, path: Path) -> None:
    """Give every parameter and buffer of `model` its value in the file."""
    stored, wanted = _read(path), model.state_dict(keep_vars=True)
    sources = _match(wanted, stored)
    # Tied weights have several keys, and safetensors keeps one of them.
    by_identity = {id(wanted[key]): source for key, source in sources.items()}
    sources = {k: by_identity[id(v)] for k, v in wanted.items() if id(v) in by_identity} | sources
    used = set(sources.values())
    faults = {
        "Missing from the file": [key for key in wanted if key not in sources],
        "Not in the model": [key for key in stored if key not in used],
        "Of another shape": [
            f"{source} is {tuple(stored[source].shape)}, not {tuple(wanted[key].shape)}"
            for key, source in sources.items()
            if not nn.parameter.is_lazy(wanted[key]) and stored[source].shape != wanted[key].shape
        ],
    }
    if any(faults.values()):
        listed = " ".join(f"{fault}: {_some(keys)}." for fault, keys in faults.items() if keys)
        raise SpecificationError(
            f"The weights in {path} do not fit the model. {listed} "
            "Check the model's class_path and init_args."
        )
    for key, source in sources.items():
        # Copying float64 weights into float32 parameters would verify another model.
        if stored[source].dtype == torch.float64 and wanted[key].is_floating_point():
            wanted[key].data = wanted[key].data.double()
    model.load_state_dict({key: stored[source] for key, source in sources.items()})


def _read(path: Path) -> Mapping[str, Tensor]:
    if not path.is_file():
        raise SpecificationError(
            f"There is no weights file {path}. In a config, a path is relative to the config."
        )
    fix = "Save the model's state_dict() with torch.save or as safetensors."
    try:
        data: Any = (
            safetensors.torch.load_file(path)
            if _is_safetensors(path)
            else torch.load(path, map_location="cpu", weights_only=True)
        )
    except pickle.UnpicklingError as error:
        raise SpecificationError(
            f"{path} holds something other than tensors, and loading it could run code. {fix}"
        ) from error
    except Exception as error:  # A damaged file fails in many ways.
        raise SpecificationError(
            f"{path} is unreadable, cut short or no weights file. {fix}"
        ) from error
    if isinstance(data, Mapping):
        data = next((data[k] for k in _CHECKPOINT_KEYS if isinstance(data.get(k), Mapping)), data)
    if not isinstance(data, Mapping) or not all(
        isinstance(key, str) and isinstance(value, Tensor) for key, value in data.items()
    ):
        raise SpecificationError(f"{path} holds no state dict. {fix}")
    return data


def _is_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{"  # Eight bytes of length, then a JSON header.


def _match(wanted: Collection[str], stored: Collection[str]) -> dict[str, str]:
    """For each key of the model, the file's key that equals it but for the wrappers' names."""
    bare_wanted, bare_stored = _by_bare_key(wanted), _by_bare_key(stored)
    if len(bare_wanted) < len(wanted) or len(bare_stored) < len(stored):
        # Those names tell keys apart here, so only a prefix that all keys share may go.
        bare_wanted, bare_stored = _without_shared_prefix(wanted), _without_shared_prefix(stored)
    return {key: bare_stored[bare] for bare, key in bare_wanted.items() if bare in bare_stored}


def _by_bare_key(keys: Iterable[str]) -> dict[str, str]:
    return {".".join(p for p in key.split(".") if p not in _WRAPPERS): key for key in keys}


def _without_shared_prefix(keys: Iterable[str]) -> dict[str, str]:
    bare = {key: key for key in keys}
    while len(heads := {key.partition(".")[0] for key in bare}) == 1 and heads <= _WRAPPERS:
        bare = {key.partition(".")[2]: whole for key, whole in bare.items()}
    return bare


def _some(items: list[str], limit: int = 6) -> str:
    return "; ".join(items[:limit]) + (f" and {len(items) - limit} more" if items[limit:] else "")
