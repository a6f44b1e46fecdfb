"""What a model holds at one moment, to tell what a call has changed and to put it back."""

import operator
from collections import deque
from collections.abc import Iterable
from functools import _lru_cache_wrapper
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from torchnodev.graph.reachable import MISSING, Reachable, Slot, address, is_own, is_the_users

# Larger arrays and collections are data, which would take long to copy.
_LARGEST = 2**16
_NUMBERS = int, float, np.number
_COLLECTIONS = dict, list, deque, set
_IMMUTABLE = type(None), int, float, str, tuple


class _TensorState(NamedTuple):
    """All that can change in a tensor without an operation on it."""

    tensor: Tensor
    data: Tensor
    requires_grad: bool
    grad: Tensor | None


class Snapshot:
    """Attributes, variables and collections. The entries of tensors are left to `Writes`."""

    def __init__(self, places: Reachable) -> None:
        self.slots, own = places
        self._variables: list[Slot] = []
        self._collections: dict[int, tuple[Any, Any]] = {}
        self._classes: dict[type, set[str]] = {}
        self._arrays: list[tuple[Any, Any]] = []
        self._tensors: list[_TensorState] = []
        self._caches: list[tuple[Any, int]] = []
        values = {id(v): v for _, _, v in self.slots[:own] if not isinstance(v, _IMMUTABLE)}
        # A library's object may hold a module, and only the module is then the model's.
        values |= {id(v): v for _, _, v in self.slots[own:] if isinstance(v, nn.Module)}
        for value in values.values():
            self._note(value)
        # A lazy module drops its hook and changes its class at its first call. Both are put back.
        self._lazy = [(v, type(v)) for v in values.values() if isinstance(v, LazyModuleMixin)]
        for slot in self.slots[:own]:
            if id(slot.holder) not in self._collections and not isinstance(slot.holder, tuple):
                self._variables.append(slot)

    def _note(self, value: Any) -> None:
        kind: type = type(value)
        if kind in _COLLECTIONS:
            self._copy(value)
        elif isinstance(value, Tensor):
            if kind in (Tensor, nn.Parameter) and value.is_leaf:
                self._tensors.append(
                    _TensorState(value, value.data, value.requires_grad, value.grad)
                )
        elif isinstance(value, type):
            if is_the_users(value):
                self._classes[value] = set(vars(value))
        elif isinstance(value, np.ndarray):
            if value.size <= _LARGEST and value.flags.writeable and value.dtype != object:
                self._arrays.append((value, value.copy()))
        elif isinstance(value, _lru_cache_wrapper):
            self._caches.append((value, value.cache_info().misses))
        elif is_own(kind):
            self._copy(value)
            self._copy(getattr(value, "__dict__", None))

    def _copy(self, table: Any) -> None:
        if isinstance(table, _COLLECTIONS) and len(table) <= _LARGEST:
            content = dict(table) if isinstance(table, dict) else list(table)
            self._collections[id(table)] = table, content

    def has_changed(self, with_appends: bool = True) -> bool:
        """Whether anything differs but for numbers that were numbers, which may be counts."""
        if any(not _is_alike(slot.value, slot.get(MISSING)) for slot in self._variables):
            return True
        for table, content in self._collections.values():
            if not _is_same(table, content) and not _are_alike(table, content, with_appends):
                return True
        return (
            any(vars(kind).keys() != names for kind, names in self._classes.items())
            or any(array.tobytes() != saved.tobytes() for array, saved in self._arrays)
            or any(cache.cache_info().misses != misses for cache, misses in self._caches)
            or any(_has_changed(state) for state in self._tensors)
        )

    def holds_an_iterator(self) -> bool:
        """No copy shows whether an iterator has moved on."""
        return any(hasattr(kind, "__next__") for kind in {type(slot.value) for slot in self.slots})

    def restore(self) -> None:
        for module, own_class in self._lazy:
            module.__class__ = own_class
        for slot in self._variables:
            if slot.get(MISSING) is not slot.value:
                slot.set(slot.value)
        for table, content in self._collections.values():
            if not _is_same(table, content):
                _refill(table, content)
        for kind, names in self._classes.items():
            for name in vars(kind).keys() - names:
                delattr(kind, name)
        for array, saved in self._arrays:
            array[...] = saved
        for place, (cache, misses) in enumerate(self._caches):
            if cache.cache_info().misses != misses:
                # Its entries cannot be removed singly, and the older ones will be computed again.
                cache.cache_clear()
                self._caches[place] = cache, 0
        for state in filter(_has_changed, self._tensors):
            tensor = state.tensor
            if not tensor.is_leaf and tensor._base is None:
                tensor.detach_()
            if tensor.is_leaf:
                tensor.data = state.data
                tensor.requires_grad_(state.requires_grad).grad = state.grad


class Writes:
    """Undoes what calls of a model write: to its attributes and variables, and into tensors that
    are older than the trace, such as a counter in a buffer."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self._exempt: set[int] = {0}
        self._saved: list[tuple[torch.UntypedStorage, torch.UntypedStorage]] = []

    def note_new(self, values: Iterable[object]) -> None:
        self._exempt.update(address(value) for value in values if isinstance(value, Tensor))

    def note_write(self, tensor: Tensor) -> None:
        if address(tensor) not in self._exempt:
            self._exempt.add(address(tensor))
            storage = tensor.untyped_storage()
            self._saved.append((storage, storage.clone()))

    def have_changed_the_model(self) -> bool:
        """Numbers in Python are left out, since most of them count calls."""
        return bool(self._saved) or self.snapshot.has_changed()

    def undo(self) -> None:
        self.snapshot.restore()
        for storage, saved in self._saved:
            if storage.nbytes() == saved.nbytes():
                storage.copy_(saved)


def _has_changed(state: _TensorState) -> bool:
    tensor = state.tensor
    return (
        not tensor.is_leaf
        or tensor.requires_grad != state.requires_grad
        or tensor.grad is not state.grad
        or address(tensor) != address(state.data)
    )


def _is_same(table: Any, content: Any) -> bool:
    if not content:
        return not table
    return (
        len(table) == len(content)
        and all(map(operator.is_, table, content))
        and (
            not isinstance(table, dict) or all(map(operator.is_, table.values(), content.values()))
        )
    )


def _are_alike(table: Any, content: Any, with_appends: bool) -> bool:
    if isinstance(table, dict):
        pairs = ((item, table[key]) for key, item in content.items())
        return table.keys() == content.keys() and all(_is_alike(*pair) for pair in pairs)
    has_grown = type(table) is list and len(table) > len(content)
    if len(table) != len(content) and (with_appends or not has_grown):
        return False
    return all(map(_is_alike, content, table))


def _is_alike(old: object, new: object) -> bool:
    return old is new or (isinstance(old, _NUMBERS) and isinstance(new, _NUMBERS))


def _refill(table: Any, content: Any) -> None:
    if not isinstance(table, dict):
        table.clear()
        (table.update if isinstance(table, set) else table.extend)(content)
        return
    # Entries that have stayed are never absent, since another thread may be reading them.
    for key in table.keys() - content.keys():
        del table[key]
    for key, item in content.items():
        if key not in table or table[key] is not item:
            table[key] = item
