"""A digest of weights, and the file from which a module's weights were loaded."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn


class Source(NamedTuple):
    path: str
    sha256: str


# Kept beside the modules, so that loading adds nothing to them. Each has its weights' digest.
_SOURCES: WeakKeyDictionary[nn.Module, tuple[Source, str]] = WeakKeyDictionary()


def weights_of(module: nn.Module) -> list[Tensor]:
    """A module may hide these methods behind attributes, as torchode's adjoints do."""
    return [*nn.Module.parameters(module), *nn.Module.buffers(module)]


def digest(weights: Iterable[Tensor]) -> str:
    """SHA-256 of the shapes and values, in order. Names, dtypes and devices do not count."""
    total = hashlib.sha256()
    for tensor in weights:
        if nn.parameter.is_lazy(tensor) or tensor.is_meta or tensor.is_nested:
            continue
        values = (tensor.dequantize() if tensor.is_quantized else tensor).detach().to_dense().cpu()
        values = values.to(torch.complex128 if values.is_complex() else torch.float64)
        total.update(str(tuple(values.shape)).encode())
        total.update(values.numpy(force=True).tobytes())
    return total.hexdigest()


def note_source(module: nn.Module, path: Path) -> None:
    with path.open("rb") as file:
        source = Source(str(path), hashlib.file_digest(file, "sha256").hexdigest())
    _SOURCES[module] = source, digest(weights_of(module))


def source_of(module: nn.Module) -> Source | None:
    """The file that `load_weights` read, as long as the module still has those weights."""
    source, loaded = _SOURCES.get(module, (None, None))
    return source if source and loaded == digest(weights_of(module)) else None
