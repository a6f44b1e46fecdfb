"""All that a model holds, exactly, to tell whether a call has left every bit of it as it was.

A `Snapshot` passes over counts and what it cannot copy. Here such a value counts as changed.
"""

import sys
from collections import OrderedDict, defaultdict, deque
from enum import Enum
from functools import cached_property, partial
from types import (
    BuiltinFunctionType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnodev.graph.reachable import LONGEST, MISSING, is_outside_models, is_users_file, slots
from torchnodev.graph.recording.memory import Memory

_LARGEST = 2**24  # Entries of a tensor or an array.
_COLLECTIONS = dict, OrderedDict, defaultdict, list, tuple, deque, set, frozenset, MappingProxyType
_VALUES = (
    *(type(None), int, float, complex, str, bytes, range, slice, type(...), np.number, np.bool_),
    *(Enum, torch.dtype, torch.device, torch.Size),
)
# `slots` looks inside these, or they have nothing inside.
_CODE = (
    *(MethodType, partial, staticmethod, classmethod, property),
    *(cached_property, GetSetDescriptorType, MemberDescriptorType, MethodDescriptorType, np.ufunc),
)
# Libraries whose own variables do not change what a model computes from call to call.
_STATELESS = {
    *("torch", "torchdiffeq", "torchnodev", "numpy", "lightning", "pytorch_lightning"),
    *sys.stdlib_module_names,
}
_PYTHON_CLASS = 1 << 9  # The flag of a type that was made at run time.


class ExactSnapshot:
    def __init__(self, model: object, memory: Memory) -> None:
        hooks = [table for name, table in vars(nn.modules.module).items() if "_global_" in name]
        self._places = slots((model, *(table for table in hooks if isinstance(table, dict))))[1:]
        values = {id(place.value): place.value for place in self._places}.values()
        self._is_complete = all(map(_is_readable, values))
        arrays = (value for value in values if isinstance(value, Tensor | np.ndarray))
        self._contents = [_content(each, memory) for each in arrays] if self._is_complete else []

    def are_the_same(self, other: "ExactSnapshot") -> bool:
        return (
            self._is_complete
            and other._is_complete
            and len(self._places) == len(other._places)
            and all(
                old.value is new.value and (old.key is new.key or old.key == new.key)
                for old, new in zip(self._places, other._places, strict=True)
            )
            and self._contents == other._contents
        )


def _is_readable(value: Any) -> bool:
    """Whether all that can change in it shows in its slots, or in `_content`."""
    kind = type(value)
    if isinstance(value, Tensor):
        is_plain = kind in (Tensor, nn.Parameter) and value.layout is torch.strided
        is_plain = is_plain and not (value.is_meta or value.is_quantized)
        return is_plain and value.numel() <= _LARGEST and _has_only_flags(value)
    if isinstance(value, np.ndarray):
        return value.size <= _LARGEST and value.dtype != object
    if isinstance(value, BuiltinFunctionType):  # It may be a method of a list or a generator.
        return isinstance(value.__self__, ModuleType | type | None)
    if isinstance(value, FunctionType | type | ModuleType):
        return _has_no_hidden_variables(value)
    if value is MISSING or isinstance(value, (*_VALUES, *_CODE)) or is_outside_models(kind):
        return True
    if isinstance(value, _COLLECTIONS):
        return len(value) <= LONGEST
    is_python = all(base.__flags__ & _PYTHON_CLASS for base in kind.__mro__[:-1])
    return is_python and kind.__new__ is object.__new__ and not hasattr(kind, "__next__")


def _has_no_hidden_variables(code: FunctionType | type | ModuleType) -> bool:
    """`slots` does not look at a library's global variables, or at those of its classes."""
    name = code.__name__ if isinstance(code, ModuleType) else str(code.__module__)
    if name.partition(".")[0] in _STATELESS:
        return True
    file = getattr(sys.modules.get(name), "__file__", None)
    return file is None or is_users_file(file)


def _has_only_flags(tensor: Tensor) -> bool:
    """`slots` does not look at a tensor's attributes, among which torch keeps some marks."""
    return all(value is True for value in vars(tensor).values())


def _content(array: Any, memory: Memory) -> object:
    if isinstance(array, np.ndarray):
        return array.shape, array.tobytes()
    symbols = memory.read(array)
    bits = array.detach().flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8)
    gradient = array.grad if array.is_leaf else None
    return (
        (array.shape, array.dtype, array.requires_grad, len(vars(array))),
        bits.numpy(force=True).tobytes(),
        None if symbols is None else symbols.tobytes(),
        None if gradient is None else _content(gradient.to_dense(), memory),
    )
