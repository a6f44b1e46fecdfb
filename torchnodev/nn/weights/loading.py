"""Fitting a stored state dict to a model."""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor, nn

from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion
from torchnodev.nn.weights.formats import is_matlab, parts_of, read_saved, state_dict_in
from torchnodev.nn.weights.sources import note_source

# What DataParallel, a LightningModule, torch.compile and ODEBlock put before a module's keys.
_WRAPPERS = {"module", "model", "_orig_mod", "field"}


def load_weights(model: nn.Module, path: str | os.PathLike[str], *, key: str | None = None) -> None:
    """Give every parameter and buffer of `model` its value in the file. No stored code is run.

    The file is safetensors, a state dict saved by `torch.save`, a Lightning checkpoint, or a MATLAB
    file with the keys in `names` and the values in the cell array `Wb`.

    If the file holds more than the model, such as a loss or an averaged copy, `key` names the part
    to load: an entry of the checkpoint, or the start of the keys in its state dict, as in "ema".
    """
    if not isinstance(model, nn.Module) or not isinstance(path, str | os.PathLike):
        raise SpecificationError(
            f"load_weights takes a module and a path, not a {type(model).__name__} and a "
            f"{type(path).__name__}."
        )
    path = Path(path)
    saved, wanted = read_saved(path), model.state_dict(keep_vars=True)
    try:
        stored = state_dict_in(saved, path) if key is None else _part(saved, key, path)
        values = _fitted(stored, wanted, path)
    except SpecificationError as error:
        if fitting := _fitting_parts(saved, wanted, path):
            raise SpecificationError(
                f"{path} holds more than the model. Choose the part to load with weights_key in a "
                f"config, or with key= in load_weights. These fit the model: {_some(fitting)}."
                if key is None
                else f"{error} These parts fit the model: {_some(fitting)}."
            ) from error
        raise
    for name, value in values.items():
        # Copying float64 weights into float32 parameters would verify another model.
        if value.dtype == torch.float64 and wanted[name].is_floating_point():
            wanted[name].data = wanted[name].data.double()
    model.load_state_dict(values)
    note_source(model, path)


def _part(saved: object, key: str, path: Path) -> Mapping[str, Tensor]:
    parts = parts_of(saved)
    if (name := str(key).rstrip(".")) not in parts:
        outermost = _some([part for part in parts if "." not in part]) or "none"
        raise SpecificationError(
            f"{path} has no part {key!r}.{suggestion(key, parts)} Its parts are: {outermost}."
        )
    return parts[name]


def _fitting_parts(saved: object, wanted: Mapping[str, Tensor], path: Path) -> list[str]:
    """The shortest name of each part that could be loaded."""
    fitting: dict[frozenset[int], str] = {}
    for name, part in sorted(parts_of(saved).items(), key=lambda item: len(item[0])):
        with suppress(SpecificationError):
            fitting.setdefault(frozenset(map(id, _fitted(part, wanted, path).values())), name)
    return sorted(fitting.values())


def _fitted(
    part: Mapping[str, Tensor], wanted: Mapping[str, Tensor], path: Path
) -> dict[str, Tensor]:
    """The stored value for each key of the model, if there is one for each and none is left."""
    stored = dict(part)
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
    return {key: stored[source] for key, source in sources.items()}


def _is_step_count(key: str, value: Tensor) -> bool:
    """A `CertifiedLoss` beside the model, or an `AveragedModel` round it, leaves this count."""
    is_count = isinstance(value, Tensor) and value.dtype == torch.long and value.ndim == 0
    return is_count and key.rpartition(".")[2] in ("steps", "n_averaged")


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
