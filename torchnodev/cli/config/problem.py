"""A config as a problem that `verify` takes."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall, norm_order
from torchnodev.cli.config.bundled import find_config
from torchnodev.cli.config.files.sources import with_files_read
from torchnodev.cli.config.imports import import_object, importing_from
from torchnodev.cli.config.keys import KEYS, OPTIONS, section
from torchnodev.cli.config.reading import option, path_at, read_config
from torchnodev.cli.config.trained import load_model
from torchnodev.errors import SpecificationError
from torchnodev.graph.recording.run import Model
from torchnodev.properties.base import Property
from torchnodev.properties.numbers import parse_number, parse_tensor
from torchnodev.properties.satisfies import Satisfies, substituted
from torchnodev.properties.table import from_data
from torchnodev.search.inputs import Inputs
from torchnodev.search.options import look_up

_DTYPES = {name: getattr(torch, name) for name in ("float32", "float64", "int64", "int32", "bool")}


class Problem(NamedTuple):
    """The arguments of `verify(model, inputs, property, **options)`."""

    model: Callable[..., Any]
    inputs: Any  # An Interval, a NormBall, or a tuple of arguments.
    property: Property | None
    options: dict[str, Any]


def load_problem(
    config: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Problem:
    """Read a YAML file or a bundled config. `overrides` is like `{"inputs.radius": 0.3}`.

    A path in the file is relative to the file, and one in `overrides` to the working folder.
    """
    return read_problem(config, overrides, OPTIONS)


def read_problem(
    config: str | os.PathLike[str], overrides: Mapping[str, Any] | None, kinds: Mapping[str, type]
) -> Problem:
    """With the options that `kinds` names, and `resume`."""
    path, overrides = find_config(config), overrides or {}
    data = read_config(path, overrides, KEYS, ("model", "inputs"))
    inputs = _inputs(with_files_read(data["inputs"]))
    property = _property(data["property"], path.parent) if "property" in data else None
    options = {key: option(key, data[key], kind) for key, kind in kinds.items() if key in data}

    def file(key: str) -> Path | None:
        return path_at(data, key, Path() if key in overrides else path.parent)

    if "resume" in data:
        options["resume"] = file("resume")
    model = load_model(data, path.parent, file("weights"), partial(_probe, inputs))
    return Problem(model, inputs, property, options)


def _property(data: Any, folder: Path) -> Property:
    def imported(part: Satisfies, clause: object) -> Property:
        with importing_from(folder):
            return Satisfies(import_object(part.name))

    return substituted(from_data(data), imported)


def _probe(inputs: Any, model: Model) -> tuple[Model, Tensor]:
    given = Inputs.of(model, inputs, takes_batch=True)
    return given.joined(model), given.box.ball().centre


def _inputs(data: Any) -> Interval | NormBall | tuple[Any, ...]:
    if not isinstance(data, list) or not any(isinstance(item, dict) for item in data):
        return _region(data, "inputs")
    return tuple(_argument(item, f"inputs.{place}") for place, item in enumerate(data))


def _argument(data: Any, name: str) -> Any:
    if not isinstance(data, dict) or data.get("value") is None:
        return _region(data, name, ("value", "dtype"))
    data = section(data, name, ("value", "dtype"))
    value = parse_tensor(data["value"], f"{name}.value")
    is_whole = isinstance(data["value"], list | int) and np.array(data["value"]).dtype.kind == "i"
    dtype = data.get("dtype", "int64" if is_whole else "float32")
    exact = value.to(look_up(_DTYPES, dtype, "dtype"))
    if not exact.is_floating_point() and not exact.double().equal(value):
        raise SpecificationError(
            f"{name}.value holds numbers that {dtype} has not. Change its dtype."
        )
    return exact


def _region(data: Any, name: str, others: tuple[str, ...] = ()) -> Interval | NormBall:
    data = section(data, name, ("centre", "radius", "clip", "norm", "lower", "upper", *others))
    norm = norm_order(parse_number(data.pop("norm", "inf"), f"{name}.norm"), f"{name}.norm")
    if norm < math.inf and data.keys() != {"centre", "radius"}:
        raise SpecificationError(
            f"{name} is a ball of the {norm:g}-norm. Give it a centre and a radius, and no other "
            "key. A key set to null counts as left out."
        )
    numbers: dict[str, Any] = {
        key: parse_tensor(value, f"{name}.{key}")
        for key, value in data.items()
        if key not in others
    }
    if norm < math.inf:
        return NormBall(**numbers, p=norm)
    if data.keys() == {"lower", "upper"}:
        return Interval(**numbers)
    if data.keys() - {"clip"} == {"centre", "radius"}:
        if "clip" in data and not (isinstance(data["clip"], list) and len(data["clip"]) == 2):
            raise SpecificationError(f"{name}.clip must be [lower, upper], not {data['clip']!r}.")
        return Interval.around(**numbers)
    fixed = ", or a value to hold fixed" if others else ""
    raise SpecificationError(
        f"{name} has {', '.join(data) or 'no key'}. Give either centre and radius, with clip if "
        f"you like, or lower and upper{fixed}. A key set to null counts as left out."
    )
