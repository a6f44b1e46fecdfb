"""Holds the hyper-parameters that a weights file records against those of the config's model.

A record is the arguments of a LightningModule. The config's model may be that module, or a network
inside it. Classes are compared by name, so nothing that the file names is imported.
"""

import inspect
from collections.abc import Iterator, Mapping
from enum import Enum
from pathlib import PurePath
from typing import Any, NamedTuple

from torch import Tensor

from torchnodev.cli.config.models import ABSENT, Built
from torchnodev.nn.weights.checkpoints import Unknown

_DEEPEST = 16  # A pickled object may hold itself.


class Difference(NamedTuple):
    """The argument `key` of what the config builds at `owner`."""

    owner: str
    key: str
    recorded: Any
    configured: Any

    def __str__(self) -> str:
        recorded, configured = _shown(self.recorded), _shown(self.configured)
        return (
            f"{self.owner}.init_args.{self.key} is {recorded} in the file, "
            f"and {configured} in the config's model"
        )

    @property
    def is_plain(self) -> bool:
        """Whether the recorded value can be passed to a constructor as it is."""
        return self.recorded is ABSENT or _is_plain(self.recorded)


class Comparison:
    """`differences` are the arguments that differ, and `unmatched` the names with no counterpart.

    `parts` is all that the config has built, with the model last.
    """

    def __init__(self, record: Mapping[str, Any], instance: Any, parts: list[Built]) -> None:
        if not parts:  # The config names a finished module, whose arguments it does not know.
            parts = [Built("model", lambda: instance, {}, instance)]
        self.differences: list[Difference] = []
        self.unmatched: list[str] = []
        self._parts = parts
        model, record = parts[-1], {k: v for k, v in record.items() if not str(k).startswith("_")}
        # A record that holds the model as one argument is of a wrapper, whose others are its own.
        networks = [found for found in _objects(record) if _class_name(found) == _name(model)]
        if networks and not hasattr(model.instance, "hparams"):
            self._enter_closest([self._of_object(n, model.instance, model.name) for n in networks])
            return
        for key, value in record.items():
            self._place(key, value)

    def _place(self, key: str, value: Any) -> None:
        """Compare with the model's argument of that name, or else with that of one of its parts."""
        *inner, model = self._parts
        owners = [model] if _takes(model, key) else [part for part in inner if _takes(part, key)]
        options = [self._of_argument(p.name, key, value, _arguments(p).get(key)) for p in owners]
        options = options or [
            self._of_object(value, part.instance, part.name)
            for part in inner
            if _class_name(value) == _name(part)
        ]
        if options:
            self._enter_closest(options)
        else:
            self.unmatched.append(key)

    def _enter_closest(self, options: list[Iterator[Difference]]) -> None:
        closest: list[Difference] = min(map(list, options), key=len)
        self.differences += closest

    def _of_argument(self, owner: str, key: str, old: Any, new: Any) -> Iterator[Difference]:
        pairs = list(_paired(old, new))
        if not all(_may_be_same(*pair) for pair in pairs):
            yield Difference(owner, key, old, new)
            return
        for recorded, instance in pairs:
            if _class_name(recorded):
                yield from self._of_object(recorded, instance, f"{owner}.init_args.{key}")

    def _of_object(self, recorded: Any, instance: Any, name: str) -> Iterator[Difference]:
        part = next((part for part in self._parts if part.instance is instance), None)
        name = name if part is None else part.name
        if isinstance(recorded, Unknown):
            old, new = _attributes(recorded.state), _attributes(getattr(instance, "__dict__", None))
            # Its other attributes, such as counters, change as it runs.
            keys = {*_parameters(type(instance)), *getattr(instance, "_modules", ())}
            shared = [key for key in old if key in new and key in keys]
            for key in shared:
                yield from self._of_argument(name, key, old[key], new[key])
        elif part is not None and isinstance(recorded, Mapping):
            given = {**(recorded.get("init_args") or {}), **(recorded.get("dict_kwargs") or {})}
            old, new = _defaults(part.target) | given, _defaults(part.target) | part.arguments
            for key in old | new:
                values = old.get(key, ABSENT), new.get(key, ABSENT)
                yield from self._of_argument(name, key, *values)


def _objects(value: Any, depth: int = _DEEPEST) -> Iterator[Any]:
    """The recorded objects in a value, however deep."""
    if _class_name(value):
        yield value
    if isinstance(value, Unknown):
        value = value.state.get("_modules") if isinstance(value.state, dict) else None
    items = value.values() if isinstance(value, Mapping) else value
    if depth and isinstance(value, Mapping | list | tuple):
        for item in items:
            yield from _objects(item, depth - 1)


def _paired(old: Any, new: Any) -> Iterator[tuple[Any, Any]]:
    """The corresponding entries of two values, as far as they have the same structure."""
    old, new = _simplified(old), _simplified(new)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from _paired(*pair)
    elif isinstance(old, Mapping) and isinstance(new, Mapping) and old.keys() == new.keys():
        for key in old:
            yield from _paired(old[key], new[key])
    else:
        yield old, new


def _may_be_same(old: Any, new: Any) -> bool:
    """False if they evidently differ. Of an object, only the class is looked at here."""
    old = _pickled_path(old) or old
    if name := _class_name(old):
        is_module = isinstance(old, Mapping) or (
            isinstance(old.state, dict) and "_modules" in old.state
        )
        # Other pickled objects, such as paths and enums, do not show their values.
        return not is_module or name == type(new).__name__ or _is_factory(old, new)
    if isinstance(old, str) and not _is_plain(new):  # An import path.
        return _last(old) == _last(getattr(new, "__name__", None) or str(new))
    if _is_plain(old) or old is ABSENT or isinstance(old, list | Mapping):
        return bool(old == new) or (old != old and new != new)
    return old is new or repr(old) == repr(new)


def _is_factory(old: Any, new: Any) -> bool:
    """A `class_path` that is written like a function's does not tell the class of its result."""
    return isinstance(old, Mapping) and str(_class_name(old)).islower() and not _is_plain(new)


def _simplified(value: Any) -> Any:
    if isinstance(value, Tensor) or type(value).__module__ == "numpy":
        return value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, PurePath):
        return str(value)
    return list(value) if type(value) is tuple else value


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, dict) and not _class_name(value):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, bool | int | float | str | Tensor)


def _class_name(recorded: Any) -> str | None:
    if isinstance(recorded, Unknown):
        return _last(recorded.path)
    is_named = isinstance(recorded, Mapping) and "class_path" in recorded
    return _last(recorded["class_path"]) if is_named else None


def _pickled_path(recorded: Any) -> str | None:
    """The import path of a pickled class or function."""
    is_pickled = isinstance(recorded, type) and issubclass(recorded, Unknown)
    return recorded.path if is_pickled else None


def _last(path: Any) -> str:
    """Modules re-export classes, and a training script's own are in `__main__`."""
    return str(path).rpartition(".")[2]


def _name(part: Built) -> str:
    return getattr(part.target, "__name__", type(part.target).__name__)


def _takes(part: Built, key: str) -> bool:
    return key in _arguments(part)


def _arguments(part: Built) -> dict[str, Any]:
    """A LightningModule's own record also has what its factory or its subclass passed."""
    own = getattr(part.instance, "hparams", None)
    return _defaults(part.target) | part.arguments | (dict(own) if isinstance(own, Mapping) else {})


def _attributes(state: Any) -> dict[str, Any]:
    return {**state, **state.get("_modules", {})} if isinstance(state, dict) else {}


def _defaults(target: Any) -> dict[str, Any]:
    return {name: p.default for name, p in _parameters(target).items() if p.default is not p.empty}


def _parameters(target: Any) -> dict[str, inspect.Parameter]:
    """With those of its base classes, as far as `**kwargs` reach."""
    functions = [target]
    if isinstance(target, type):
        functions = [vars(base)["__init__"] for base in target.__mro__ if "__init__" in vars(base)]
    found: dict[str, inspect.Parameter] = {}
    for function in functions:
        parameters = inspect.signature(function).parameters
        found = {**parameters, **found}
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            break
    return found


def _shown(value: Any) -> str:
    if value is ABSENT:
        return "not given"
    if path := _pickled_path(value):
        return path
    if _is_plain(value) or isinstance(value, list | tuple):
        return f"{_simplified(value)!r:.80}"
    return _class_name(value) or getattr(value, "__name__", type(value).__name__)
