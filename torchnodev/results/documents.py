"""The saved form of results: strict JSON with a kind and a format version.

Tensors are nested lists, so that any program can read them. Infinities and NaN are the strings
"inf", "-inf" and "nan". The dtypes and shapes, which lists cannot hold, are kept as layouts.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.errors import SpecificationError
from torchnodev.nn.disturbance import Signal
from torchnodev.properties.numbers import plain
from torchnodev.results.atomic import FilePath, write_atomically

FORMAT = "torchnodev"
VERSION = 2

_DTYPES = {name: getattr(torch, name) for name in ("float64", "float32", "float16", "bfloat16")}


def write_document(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, "kind": kind, **content}
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in document.items()
    )
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_document(path: FilePath) -> dict[str, Any]:
    """The content of a file that this version can read, with its "kind"."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise SpecificationError(
            f"Cannot read {path}: {error.strerror}. Name a file that `save` wrote."
        ) from error
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if not content.strip() or content.lstrip().startswith(b"{"):
            raise SpecificationError(
                f"{path} is truncated or damaged: it is not complete JSON. Save or copy it again."
            ) from error
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise SpecificationError(f"{path} is not a TorchNODEV file. Name a file that `save` wrote.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise SpecificationError(f"{path} is damaged: it has no format version. Save it again.")
    if version > VERSION:
        raise SpecificationError(
            f"{path} has format version {version}, which is newer than the version {VERSION} that "
            "this TorchNODEV reads. Upgrade TorchNODEV."
        )
    return document


def encode(values: Tensor | Interval) -> Any:
    if isinstance(values, Interval):
        return {"lower": plain(values.lower), "upper": plain(values.upper)}
    return plain(values)


def layout(values: Tensor | Interval) -> dict[str, Any]:
    dtype = (values.lower if isinstance(values, Interval) else values).dtype
    return {"dtype": str(dtype).removeprefix("torch."), "shape": list(values.shape)}


def decode_tensor(data: Any, layout: dict[str, Any]) -> Tensor:
    values = torch.from_numpy(np.array(data, dtype=np.float64))
    return values.reshape(layout["shape"]).to(_DTYPES[layout["dtype"]])


def decode_interval(data: Any, layout: dict[str, Any]) -> Interval:
    return Interval(decode_tensor(data["lower"], layout), decode_tensor(data["upper"], layout))


def encode_signal(signal: Signal) -> dict[str, Any]:
    return {
        "number": signal.number,
        "times": None if signal.times is None else encode(signal.times),
        "values": encode(signal.values),
        "layout": layout(signal.values),
    }


def decode_signal(data: dict[str, Any]) -> Signal:
    values, times = decode_tensor(data["values"], data["layout"]), None
    if data["times"] is not None:
        times = torch.tensor(data["times"], dtype=torch.float64)
        if times.shape != (len(values) + 1,) or not (times.diff() >= 0).all():
            raise ValueError("a disturbance's times do not ascend, or do not match its values")
    return Signal(int(data["number"]), values, times)
