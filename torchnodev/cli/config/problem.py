"""A config as a problem that `verify` takes."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchnodev.arithmetic.interval import Interval
from torchnodev.cli.config.bundled import find_config
from torchnodev.cli.config.files.sources import with_files_read
from torchnodev.cli.config.imports import import_object, importing_from
from torchnodev.cli.config.keys import KEYS, OPTIONS, section
from torchnodev.cli.config.reading import option, path_at, read_config
from torchnodev.cli.config.trained import load_model
from torchnodev.errors import SpecificationError
from torchnodev.properties.base import Property
from torchnodev.properties.numbers import parse_tensor
from torchnodev.properties.satisfies import Satisfies, substituted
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
    model = load_model(data, path.parent, file("weights"), lambda: inputs.centre)
    return Problem(model, inputs, property, options)


def _property(data: Any, folder: Path) -> Property:
    def imported(part: Satisfies, clause: object) -> Property:
        with importing_from(folder):
            return Satisfies(import_object(part.name))

    return substituted(from_data(data), imported)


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
