"""What all configs share: the file with its overrides, options and paths."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchnodev.cli.config.keys import overridden, section
from torchnodev.cli.config.text import read_yaml
from torchnodev.errors import SpecificationError
from torchnodev.properties.numbers import parse_number

# The keys whose values may be paths of data files.
_FROM_FILES = {"inputs", "data"}


class _WrittenPath(str):
    """A path that stands in a config, in `folder`. A flag's is a plain string."""

    folder: Path


def read_config(
    path: Path, overrides: Mapping[str, Any], keys: Mapping[str, str], required: Sequence[str]
) -> dict[str, Any]:
    data = read_yaml(path)
    if data is None:
        raise SpecificationError(f"{path} is empty. A config needs {' and '.join(required)}.")
    data = section(data, str(path), keys)
    if "model" in data:
        data["model"] = _noting_folder(data["model"], path.parent, names_onnx)
    for key in data.keys() & _FROM_FILES:
        if not (isinstance(data[key], dict) and data[key].keys() & {"class_path", "name"}):
            data[key] = _noting_folder(_respelled(data[key], key), path.parent, _is_text)
    for key, value in overrides.items():
        if key.partition(".")[0] == "inputs":
            key, value = re.sub(r"\bcenter\b", "centre", key), _respelled(value, key)
        data = overridden(data, key, value)
    data = section(data, "The config", keys)
    for key in required:
        if key not in data:
            raise SpecificationError(f"{path} has no {key!r}. Add it: {keys[key]}.")
    return data


def option(key: str, value: Any, kind: type) -> Any:
    """The value in its option's type. The function that takes it checks its range."""
    if kind is str:
        return str(value)
    if kind is bool:
        if not isinstance(value, bool):
            raise SpecificationError(f"{key} must be true or false, not {value!r:.80}.")
        return value
    number = parse_number(value, key)
    if kind is int and not number.is_integer():
        raise SpecificationError(f"{key} must be a whole number, not {value!r}.")
    return value if isinstance(value, int) else kind(number)


def path_at(data: Mapping[str, Any], key: str, folder: Path) -> Path | None:
    if key not in data:
        return None
    if not isinstance(data[key], str | os.PathLike):
        raise SpecificationError(f"{key} must be the path of a file, not {data[key]!r:.80}.")
    return folder / Path(data[key]).expanduser()


def names_onnx(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.fspath(value).lower().endswith(".onnx")


def located(value: Any) -> Any:
    """A file's path from the working folder."""
    return value.folder / Path(value).expanduser() if isinstance(value, _WrittenPath) else value


def _respelled(data: Any, name: str) -> Any:
    """With `centre` for each `center`, so that a flag in one spelling overrides the other."""
    if isinstance(data, list):
        return [_respelled(item, name) for item in data]
    if not isinstance(data, dict):
        return data
    if {"centre", "center"} <= data.keys():
        raise SpecificationError(f"{name} has both centre and center. Keep one of them.")
    return {"centre" if k == "center" else k: _respelled(v, name) for k, v in data.items()}


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _noting_folder(data: Any, folder: Path, is_path: Callable[[Any], bool]) -> Any:
    """The text stays as it is, since a constructor that takes it as a string must get just that."""
    if isinstance(data, dict):
        return {key: _noting_folder(value, folder, is_path) for key, value in data.items()}
    if isinstance(data, list):
        return [_noting_folder(item, folder, is_path) for item in data]
    if not is_path(data):
        return data
    written = _WrittenPath(data)
    written.folder = folder
    return written
