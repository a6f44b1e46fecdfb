"""Fitting a stored state dict to a model."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path

import torch
from torch import Tensor, nn

from torchnodev.errors import SpecificationError
from torchnodev.nn.weights.formats import is_matlab, read_state_dict
from torchnodev.nn.weights.sources import note_source

# What DataParallel, a LightningModule, torch.compile and ODEBlock put before a module's keys.
_WRAPPERS = {"module", "model", "_orig_mod", "field"}


def load_weights(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Give every parameter and buffer of `model` its value in the file. No stored code is run.

    The file is safetensors, a state dict saved by `torch.save`, a Lightning checkpoint, or a MATLAB
    file with the keys in `names` and the values in the cell array `Wb`.
    """
    if not isinstance(model, nn.Module) or not isinstance(path, str | os.PathLike):
        raise SpecificationError(
            f"load_weights takes a module and a path, not a {type(model).__name__} and a "
            f"{type(path).__name__}."
        )
    path = Path(path)
    stored, wanted = dict(read_state_dict(path)), model.state_dict(keep_vars=True)
    if not any(_is_step_count(*item) for item in wanted.items()):
        stored = {key: value for key, value in stored.items() if not _is_step_count(key, value)}
    sources = _match(wanted, stored) or _match_inside(wanted, stored)
    if is_matlab(path):
        stored |= {name: _in_shape(stored[name], wanted[key]) for key, name in sources.items()}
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
            "Check the model's class and its arguments."
        )
    for key, source in sources.items():
        # Copying float64 weights into float32 parameters would verify another model.
        if stored[source].dtype == torch.float64 and wanted[key].is_floating_point():
            wanted[key].data = wanted[key].data.double()
    model.load_state_dict({key: stored[source] for key, source in sources.items()})
    note_source(model, path)


def _is_step_count(key: str, value: Tensor) -> bool:
    """A `CertifiedLoss` beside the model leaves this in a checkpoint."""
    is_count = isinstance(value, Tensor) and value.dtype == torch.long and value.ndim == 0
    return is_count and key.rpartition(".")[2] == "steps"


def _in_shape(value: Tensor, like: Tensor) -> Tensor:
    """MATLAB stores a vector or a number as a matrix, and drops last axes of length 1."""
    if nn.parameter.is_lazy(like) or value.squeeze().shape != like.squeeze().shape:
        return value
    return value.reshape(like.shape)


def _match(wanted: Collection[str], stored: Collection[str]) -> dict[str, str]:
    """For each key of the model, the file's key that equals it but for the wrappers' names."""
    bare_wanted, bare_stored = _by_bare_key(wanted), _by_bare_key(stored)
    if len(bare_wanted) < len(wanted) or len(bare_stored) < len(stored):
        # Those names tell keys apart here, so only a prefix that all keys share may go.
        bare_wanted, bare_stored = _without_shared_prefix(wanted), _without_shared_prefix(stored)
    return {key: bare_stored[bare] for bare, key in bare_wanted.items() if bare in bare_stored}


def _match_inside(wanted: Collection[str], stored: Collection[str]) -> dict[str, str]:
    """The same, for a file of a wrapper that holds the model under a name of its own."""
    inner = {key.partition(".")[2]: key for key in stored}
    if len({key.partition(".")[0] for key in stored}) != 1:
        return {}
    return {key: inner[source] for key, source in _match(wanted, inner).items()}


def _by_bare_key(keys: Iterable[str]) -> dict[str, str]:
    return {".".join(p for p in key.split(".") if p not in _WRAPPERS): key for key in keys}


def _without_shared_prefix(keys: Iterable[str]) -> dict[str, str]:
    bare = {key: key for key in keys}
    while len(heads := {key.partition(".")[0] for key in bare}) == 1 and heads <= _WRAPPERS:
        bare = {key.partition(".")[2]: whole for key, whole in bare.items()}
    return bare


def _some(items: list[str], limit: int = 6) -> str:
    return "; ".join(items[:limit]) + (f" and {len(items) - limit} more" if items[limit:] else "")
