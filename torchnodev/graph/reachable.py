"""The Python objects that a model holds or names, however indirectly."""

import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import Tensor, nn

# A longer list or dict is data, not a part of a model.
_LONGEST = 1024
_LIBRARIES = tuple({str(Path(sysconfig.get_path(name))) for name in ("stdlib", "purelib")})
_OPAQUE = (type(None), str, bytes, int, float, Tensor, ModuleType)
# These lead to a whole training run or its data, not to what a model computes with.
_BYSTANDERS = ("lightning", "pytorch_lightning", "torch.optim", "torch.utils.data", "logging")


class Slot(NamedTuple):
    """A place that holds a value: an attribute, a variable, or an entry of a list or dict."""

    holder: Any
    key: Any
    value: Any

    def get(self) -> Any:
        with suppress(LookupError, ValueError):  # It has been deleted, or is not assigned yet.
            if isinstance(self.holder, CellType):
                return self.holder.cell_contents
            return (vars(self.holder) if isinstance(self.holder, type) else self.holder)[self.key]
        return None

    def set(self, value: Any) -> None:
        if isinstance(self.holder, CellType):
            self.holder.cell_contents = value
        elif isinstance(self.holder, type):
            setattr(self.holder, self.key, value)
        else:
            self.holder[self.key] = value


def slots(root: object) -> list[Slot]:
    """Every place that can be reached from the root, nearest first."""
    found, seen = [Slot((root,), 0, root)], set()
    for _, _, value in found:
        if not isinstance(value, _OPAQUE) and id(value) not in seen:
            seen.add(id(value))
            found.extend(_inside(value))
    return found


def _inside(value: Any) -> Iterator[Slot]:
    if isinstance(value, dict | list | tuple):
        if len(value) <= _LONGEST:
            items = list(value.items()) if isinstance(value, dict) else enumerate(value)
            yield from (Slot(value, key, item) for key, item in items)
    elif isinstance(value, partial):
        yield from _inside((value.func, value.args, value.keywords))
    elif isinstance(value, MethodType):
        yield from _inside((value.__self__, value.__func__))
    elif isinstance(value, FunctionType):
        yield from _inside((value.__defaults__, value.__kwdefaults__, vars(value)))
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            yield Slot(cell, name, Slot(cell, name, None).get())
        names = value.__globals__
        yield from (Slot(names, key, names[key]) for key in _names(value.__code__) if key in names)
    elif isinstance(value, type):
        if _is_the_users(value):
            yield from (Slot(value, key, item) for key, item in vars(value).items())
            yield from _inside(value.__bases__)
    elif isinstance(value, nn.Module) or not str(type(value).__module__).startswith(_BYSTANDERS):
        attributes = getattr(value, "__dict__", None)
        if isinstance(attributes, dict):
            # Most of a module's attributes are empty tables of hooks.
            for key, item in list(attributes.items()):
                if item.__class__.__name__ not in ("OrderedDict", "set") or item:
                    yield Slot(attributes, key, item)
            yield from _inside((type(value),))


def _is_the_users(kind: type) -> bool:
    functions = [item for item in vars(kind).values() if isinstance(item, FunctionType)]
    return any(_is_users_file(function.__code__.co_filename) for function in functions[:2])


@cache
def _is_users_file(name: str) -> bool:
    return not name.startswith((*_LIBRARIES, str(Path(__file__).parents[1]), "<frozen"))


def _names(code: CodeType) -> list[str]:
    """The global names that the user's code, and the functions defined in it, may use."""
    if not _is_users_file(code.co_filename):
        return []
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]
