"""A config as a problem that `verify` takes."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from torchnodev.arithmetic.interval import Interval
from torchnodev.cli.config.bundled import find_config
from torchnodev.cli.config.keys import KEYS, OPTIONS, overridden, section
from torchnodev.cli.config.models import build_model
from torchnodev.cli.config.text import read_yaml
from torchnodev.errors import SpecificationError
from torchnodev.nn.weights.loading import load_weights
from torchnodev.properties.base import Property
from torchnodev.properties.numbers import parse_number, parse_tensor
from torchnodev.properties.table import from_data


class Problem(NamedTuple):
    """The arguments of `verify(model, inputs, property, **options)`."""

    model: Callable[..., Any]
    inputs: Interval
    property: Property | None
    options: dict[str, Any]


def load_problem(
    config: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Problem:
    """Read a YAML file or a bundled config. `overrides` is like `{"inputs.radius": 0.3}`.

    A path in the file is relative to the file, and one in `overrides` to the working folder.
    """
    path, overrides = find_config(config), overrides or {}
    data = read_yaml(path)
    if data is None:
        raise SpecificationError(f"{path} is empty. A config needs a model and inputs.")
    data = section(data, str(path), KEYS)
    for key, value in overrides.items():
        data = overridden(data, key, value)
    data = section(data, "The config", KEYS)
    for key in ("model", "inputs"):
        if key not in data:
            raise SpecificationError(f"{path} has no {key!r}. Add it: {KEYS[key]}.")

    inputs = _inputs(data["inputs"])
    property = from_data(data["property"]) if "property" in data else None
    options = {key: _option(key, data[key]) for key in OPTIONS if key in data}

    def file(key: str) -> Path:
        if not isinstance(data[key], str | os.PathLike):
            raise SpecificationError(f"{key} must be the path of a file, not {data[key]!r:.80}.")
        return (Path() if key in overrides else path.parent) / Path(data[key]).expanduser()

    if "resume" in data:
        options["resume"] = file("resume")
    # A model without a weights file starts from the same random weights in every run.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        model = build_model(data["model"], path.parent)
    if "weights" in data:
        _load(model, file("weights"))
    return Problem(model, inputs, property, options)


def _inputs(data: Any) -> Interval:
    data = section(data, "inputs", ("centre", "radius", "clip", "lower", "upper"))
    numbers: dict[str, Any] = {
        key: parse_tensor(value, f"inputs.{key}") for key, value in data.items()
    }
    if data.keys() == {"lower", "upper"}:
        return Interval(**numbers)
    if data.keys() - {"clip"} == {"centre", "radius"}:
        if "clip" in data and not (isinstance(data["clip"], list) and len(data["clip"]) == 2):
            raise SpecificationError(f"inputs.clip must be [lower, upper], not {data['clip']!r}.")
        return Interval.around(**numbers)
    raise SpecificationError(
        f"inputs has {', '.join(data) or 'no key'}. Give either centre and radius, "
        "with clip if you like, or lower and upper. A key set to null counts as left out."
    )


def _option(key: str, value: Any) -> Any:
    """The value in its option's type. `verify` checks its range."""
    kind = OPTIONS[key]
    if kind is str:
        return str(value)
    number = parse_number(value, key)
    if kind is int and not number.is_integer():
        raise SpecificationError(f"{key} must be a whole number, not {value!r}.")
    return value if isinstance(value, int) else kind(number)


def _load(model: Any, weights: Path) -> None:
    if not isinstance(model, nn.Module):
        raise SpecificationError("The model is a function, and takes no weights. Leave them out.")
    load_weights(model, weights)
