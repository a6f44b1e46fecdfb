"""A model from its `class_path` and `init_args`, as in Lightning's configs.

jsonargparse converts each argument to its annotated type. The nesting is followed here, because
jsonargparse refuses fields without annotations, and passes None for untyped arguments left out.
"""

import inspect
import re
import typing
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jsonargparse

from torchnodev.cli.config.imports import import_object, importing_from
from torchnodev.cli.config.keys import section
from torchnodev.cli.config.reading import located, names_onnx
from torchnodev.errors import SpecificationError
from torchnodev.messages import describe
from torchnodev.nn.onnx.loading import load_onnx

# An argument of such a type is given by its import path, or as an ONNX file.
_IMPORTED_TYPES = re.compile(r"\b(Callable|Module|dtype|type\[|Type\[)")

ABSENT: Any = object()  # In place of an argument that is not given.


class Built(NamedTuple):
    """`instance` is `target(**arguments)`, which the config states at the key `name`."""

    name: str
    target: Callable[..., Any]
    arguments: dict[str, Any]
    instance: Any


@dataclass
class Construction:
    """`changes` replace arguments, by `Built.name` and key. `parts` collects what is built."""

    changes: dict[tuple[str, str], Any] = field(default_factory=dict)
    parts: list[Built] = field(default_factory=list)


def build_model(
    data: Any, folder: Path, construction: Construction | None = None
) -> Callable[..., Any]:
    """The model that `data` names. Its code may lie in `folder` or in the working folder."""
    with importing_from(folder):
        if names_onnx(data):
            return load_onnx(located(data))
        is_path = isinstance(data, str)
        model = import_object(data) if is_path else build_instance(data, "model", construction)
        if isinstance(model, type):
            model = build_instance({"class_path": data}, "model", construction)
    if not callable(model):
        raise SpecificationError(f"model must name a module or a function, not {model!r:.80}.")
    return model


def build_instance(data: Any, name: str, construction: Construction | None = None) -> Any:
    construction = construction or Construction()
    data = section(data, name, ("class_path", "init_args", "dict_kwargs"))
    path = data.get("class_path")
    if not isinstance(path, str):
        raise SpecificationError(f"{name} needs a class_path, such as my_file.MyModel.")
    target = import_object(path)
    if not callable(target):
        raise SpecificationError(f"{name}.class_path must name a class, and {path} is none.")
    arguments = {
        key: value
        for group in ("init_args", "dict_kwargs")
        for key, value in _arguments(
            target, data.get(group, {}), f"{name}.{group}", construction
        ).items()
    }
    arguments |= {key: new for (owner, key), new in construction.changes.items() if owner == name}
    arguments = {key: value for key, value in arguments.items() if value is not ABSENT}
    if target is load_onnx and "path" in arguments:
        arguments["path"] = located(arguments["path"])
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        itself = "" if isinstance(target, type) else f", or write `{name}: {path}` for the function"
        raise SpecificationError(
            f"{path} is {error}. Add it to {name}.init_args{itself}."
        ) from None
    try:
        instance = target(**arguments)
    except SpecificationError as error:
        raise SpecificationError(f"{name}: {error}") from error
    except (Exception, SystemExit) as error:
        raise SpecificationError(
            f"Building {path} raised {describe(error, in_full=True)}."
        ) from error
    construction.parts.append(Built(name, target, arguments, instance))
    return instance


def _arguments(
    target: Callable[..., Any], given: Any, name: str, construction: Construction
) -> dict[str, Any]:
    parameters = inspect.signature(target).parameters.values()
    keys = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters) and isinstance(given, dict)
    section(given, name, list(given) if takes_any else keys)
    try:
        types = typing.get_type_hints(target.__init__ if isinstance(target, type) else target)  # type: ignore[misc]
    except NameError:  # An annotation that only a type checker can resolve.
        types = {}
    if target is load_onnx:
        return given
    return {
        key: _value(value, types.get(key), f"{name}.{key}", construction)
        for key, value in given.items()
    }


def _value(data: Any, annotation: Any, name: str, construction: Construction) -> Any:
    if _holds_class(data):
        if isinstance(data, list):
            return [_value(item, None, f"{name}.{i}", construction) for i, item in enumerate(data)]
        if _names_class(data):
            return build_instance(data, name, construction)
        return {
            key: _value(item, None, f"{name}.{key}", construction) for key, item in data.items()
        }
    if isinstance(data, str) and "." in data and _IMPORTED_TYPES.search(str(annotation)):
        return load_onnx(located(data)) if names_onnx(data) else import_object(data)
    return data if annotation is None or data is None else _converted(data, annotation, name)


def _names_class(data: Any) -> bool:
    return isinstance(data, dict) and bool(data.keys() & {"class_path", "init_args"})


def _holds_class(data: Any) -> bool:
    items = data.values() if isinstance(data, dict) else data if isinstance(data, list) else ()
    return _names_class(data) or any(map(_holds_class, items))


def _converted(data: Any, annotation: Any, name: str) -> Any:
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    try:
        parser.add_argument("--value", type=annotation)
    except ValueError:  # A type that jsonargparse does not know: the class gets the plain data.
        return data
    try:
        return parser.parse_object({"value": data})["value"]
    except jsonargparse.ArgumentError as error:
        expected = inspect.formatannotation(annotation)
        raise SpecificationError(f"{name} must be of type {expected}, not {data!r:.80}.") from error
