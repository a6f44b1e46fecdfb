"""The Python objects that a model holds or names, however indirectly."""

import sys
import sysconfig
import weakref
from argparse import Namespace
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache, cached_property, lru_cache, partial
from itertools import islice
from pathlib import Path
from types import (
    CellType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

# A longer list or dict is data, unless it starts with a module.
LONGEST = 1024
_LIBRARIES = tuple({str(Path(sysconfig.get_path(name))) for name in ("stdlib", "purelib")})
_OPAQUE = (type(None), str, bytes, int, float, Tensor, ModuleType)
# These lead to a whole training run or its data, not to what a model computes with.
_OUTSIDE_MODELS = ("lightning", "pytorch_lightning", "torch.optim", "torch.utils.data", "logging")
_RECORDS = (nn.Module, SimpleNamespace, Namespace, UserDict, UserList, ChainMap)
_COLLECTIONS = (dict, list, tuple, deque, set, frozenset, MappingProxyType)
_WRAPPERS = (partial, MethodType, FunctionType, type, staticmethod, classmethod, property)
_MODULE_TABLES = frozenset(name for name in vars(nn.Module()) if "hook" in name)
MISSING: Any = object()


class Slot(NamedTuple):
    """A place that holds a value: an attribute, a variable, or an entry of a list or dict."""

    holder: Any
    key: Any
    value: Any

    def get(self, default: Any = None) -> Any:
        # It may have been deleted, or not be assigned yet.
        with suppress(LookupError, ValueError, AttributeError):
            if isinstance(self.holder, CellType):
                return self.holder.cell_contents
            if isinstance(self.key, MemberDescriptorType):
                return self.key.__get__(self.holder)
            return (vars(self.holder) if isinstance(self.holder, type) else self.holder)[self.key]
        return default

    def set(self, value: Any) -> None:
        """`MISSING` empties the place."""
        if isinstance(self.holder, CellType):
            _assign(self.holder, "cell_contents", value)
        elif isinstance(self.key, MemberDescriptorType):
            if value is MISSING:
                self.key.__delete__(self.holder)
            else:
                self.key.__set__(self.holder, value)
        elif isinstance(self.holder, type):
            _assign(self.holder, self.key, value)
        elif value is MISSING:
            del self.holder[self.key]
        else:
            self.holder[self.key] = value

    @property
    def name(self) -> str:
        return str(getattr(self.key, "__name__", self.key))


def _assign(holder: object, name: str, value: object) -> None:
    if value is MISSING:
        delattr(holder, name)
    else:
        setattr(holder, name, value)


class Reachable(NamedTuple):
    """Places, nearest first. The first `own` are the model's, and the rest a library's."""

    slots: list[Slot]
    own: int


def address(tensor: Tensor) -> int:
    """The identity of a tensor's storage, or 0 if it has none, as a sparse tensor."""
    try:
        return torch._C._storage_address(tensor)  # type: ignore[attr-defined]
    except (NotImplementedError, RuntimeError):
        return 0


def slots(root: object) -> list[Slot]:
    """Every place that can be reached from the root."""
    return reachable(root).slots


def reachable(root: object) -> Reachable:
    own: list[Slot] = [Slot((root,), 0, root)]
    foreign: list[Slot] = []
    seen, done = set(), [0, 0]
    while done != [len(own), len(foreign)]:
        for side, places in enumerate((own, foreign)):
            for _, _, value in islice(places, done[side], None):
                if not isinstance(value, _OPAQUE) and id(value) not in seen:
                    seen.add(id(value))
                    kind: type = type(value)
                    stays_own = is_own(kind) if places is own else _is_part_of_a_model(value)
                    (own if stays_own else foreign).extend(_inside(value))
            done[side] = len(places)
    return Reachable(own + foreign, len(own))


def _is_part_of_a_model(value: Any) -> bool:
    """Whether it is so even inside a library's object, such as a decorator."""
    if isinstance(value, FunctionType):
        return is_users_file(value.__code__.co_filename)
    return isinstance(value, nn.Module) or is_the_users(value.__class__)


@lru_cache(maxsize=1024)
def is_own(kind: type) -> bool:
    """Whether what such an object holds is a part of the model, unlike the inside of a queue."""
    holders = (*_RECORDS, *_COLLECTIONS, *_WRAPPERS, weakref.ref, cached_property, np.ndarray)
    return is_the_users(kind) or is_dataclass(kind) or issubclass(kind, holders)


def _inside(value: Any) -> Iterator[Slot]:
    if isinstance(value, _COLLECTIONS):
        if len(value):
            yield from _entries(value)
        if type(value) not in _COLLECTIONS:
            yield from _attributes(value)
    elif isinstance(value, nn.Module):
        yield from _attributes(value)
    elif isinstance(value, FunctionType):
        yield from _entries((value.__defaults__, value.__kwdefaults__, vars(value)))
        yield from _variables(value)
    elif isinstance(value, type):
        if is_the_users(value):
            yield from (Slot(value, key, item) for key, item in vars(value).items())
            yield from _entries(value.__bases__)
    elif (wrapped := _wrapped(value)) is not None:
        yield from _entries(wrapped)
    elif not is_outside_models(type(value)):
        yield from _attributes(value)


def is_outside_models(kind: type) -> bool:
    return str(kind.__module__).startswith(_OUTSIDE_MODELS)


def _wrapped(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__self__, value.__func__
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, weakref.ref):
        return (value(),)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return tuple(value.flat[:LONGEST])
    return None


def _entries(collection: Any) -> Iterator[Slot]:
    is_mapping = isinstance(collection, dict | MappingProxyType)
    items = collection.items() if is_mapping else enumerate(collection)
    if len(collection) <= LONGEST or any(isinstance(v, nn.Module) for _, v in islice(items, 1)):
        # What cannot be assigned to is held as a tuple.
        holder = collection if isinstance(collection, dict | list | deque) else ()
        items = collection.items() if is_mapping else enumerate(collection)
        yield from [Slot(holder, key, item) for key, item in list(items)]


def _attributes(value: Any) -> Iterator[Slot]:
    attributes = getattr(value, "__dict__", None)
    if isinstance(attributes, dict):
        for key, item in list(attributes.items()):
            # Most of a module's attributes are empty tables of hooks.
            if key not in _MODULE_TABLES or item:
                yield Slot(attributes, key, item)
    kind: type = type(value)
    for member in _members(kind):
        yield Slot(value, member, Slot(value, member, None).get(MISSING))
    yield Slot((), 0, kind)


@lru_cache(maxsize=1024)
def _members(kind: type) -> list[MemberDescriptorType]:
    """The attributes that `__slots__` declares."""
    tables = [vars(base) for base in kind.__mro__ if "__slots__" in vars(base)]
    return [item for t in tables for item in t.values() if isinstance(item, MemberDescriptorType)]


def _variables(function: FunctionType) -> Iterator[Slot]:
    code, found = function.__code__, []
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        found.append(Slot(cell, name, Slot(cell, name, None).get(MISSING)))
    names, table = _names(code), function.__globals__
    found += [Slot(table, name, table[name]) for name in names if name in table]
    if names:
        # The function may create these.
        found += [Slot(table, name, MISSING) for name in names if name not in table]
    seen = set()
    for _, _, value in found:
        if isinstance(value, ModuleType) and value not in seen and _is_users_module(value):
            seen.add(value)
            found += [Slot(vars(value), name, vars(value).get(name, MISSING)) for name in names]
    yield from found


@lru_cache(maxsize=1024)
def is_the_users(kind: type) -> bool:
    functions = [item for item in vars(kind).values() if isinstance(item, FunctionType)]
    files = [function.__code__.co_filename for function in functions]
    # Generated methods, such as those of a dataclass, have no file.
    files = [name for name in files if name != "<string>"]
    if files:
        return any(map(is_users_file, files[:2]))
    module = sys.modules.get(kind.__module__)
    return module is None or _is_users_module(module)


def _is_users_module(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    return is_users_file(file) if isinstance(file, str) else module.__name__ == "__main__"


@cache
def is_users_file(name: str) -> bool:
    return not name.startswith((*_LIBRARIES, str(Path(__file__).parents[1]), "<frozen"))


def _names(code: CodeType) -> list[str]:
    """The global names that the user's code, and the functions defined in it, may use."""
    if not is_users_file(code.co_filename):
        return []
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]
