"""Which symbol each place in the model's memory holds.

Symbols are kept for storages and not for tensors, so all views of a storage see a write to it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.graph.builder import Builder, Symbols
from torchnodev.graph.reachable import address
from torchnodev.graph.refusals import BRANCH_HINT, Refusal


class _Shadow(NamedTuple):
    # Held so that its address is not used again.
    storage: torch.UntypedStorage
    dtype: torch.dtype
    # None for a by-product that depends on the input and has no node, such as an argmax.
    symbols: Symbols | None
    # Whether such a by-product depends on a field's t alone.
    is_of_time: bool = False


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor behind the wrappers of `torch.func`. The axes of `vmap` come first."""
    functorch = torch._C._functorch
    if not functorch.is_functorch_wrapped_tensor(tensor):
        return tensor
    inner = functorch.get_unwrapped(tensor)
    plain = unwrapped(inner)
    if not functorch.is_batchedtensor(tensor):
        return plain
    outer_axes = plain.dim() - inner.dim()
    return plain.movedim(outer_axes + functorch.maybe_get_bdim(tensor), outer_axes)


class Memory:
    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._shadows: dict[int, _Shadow] = {}

    def holds(self, tensor: Tensor) -> bool:
        return address(tensor) in self._shadows

    def read(self, tensor: Tensor) -> Symbols | None:
        """A view of the tensor's symbols, or None if nothing traced was written to its storage."""
        shadow = self._shadows.get(address(tensor))
        if shadow is None or not tensor.numel():
            return None
        if shadow.is_of_time:
            raise Refusal(
                "it uses indices or statistics that an operation on t gives beside its values",
                "For the place of an extreme, use argmin or argmax.",
            )
        if shadow.symbols is None:
            raise Refusal("it uses indices or statistics that depend on the input", BRANCH_HINT)
        if shadow.dtype != tensor.dtype:
            raise Refusal(f"it reads the bits of a {shadow.dtype} tensor as {tensor.dtype}")
        self._builder.require_room(tensor.numel())
        return _view(shadow.symbols, tensor)

    def create(self, tensor: Tensor, symbols: Symbols | None, is_of_time: bool = False) -> None:
        """Records the symbols of a tensor that has a storage of its own."""
        storage, places = tensor.untyped_storage(), None
        if symbols is not None:
            size = storage.nbytes() // tensor.element_size()
            if size == symbols.size and tensor.is_contiguous():
                places = symbols.flatten()
            else:
                places = np.zeros(size, np.int64)
                _view(places, tensor)[...] = symbols
        self._shadows[address(tensor)] = _Shadow(storage, tensor.dtype, places, is_of_time)

    def write(self, tensor: Tensor, symbols: Symbols) -> None:
        """Records a write in place. The rest of the storage keeps its symbols or its values."""
        if not self.holds(tensor):
            storage = tensor.untyped_storage()
            base = tensor if tensor._base is None else tensor._base
            whole = base.as_strided((storage.nbytes() // tensor.element_size(),), (1,), 0)
            places = self._builder.symbols(whole)
            self._shadows[address(tensor)] = _Shadow(storage, tensor.dtype, places)
        target = self.read(tensor)
        if target is not None:
            target[...] = symbols


def overlap_in_part(target: Tensor, source: Tensor) -> bool:
    """Whether they share memory other than entry for entry."""
    if address(target) != address(source) or not (target.numel() and source.numel()):
        return False
    places = np.empty(target.untyped_storage().nbytes() // target.element_size(), np.int64)
    written, read = _view(places, target), _view(places, source)
    if not np.shares_memory(written, read):
        return False
    places[:] = np.arange(len(places))
    return not np.array_equal(written.squeeze(), read.squeeze())


def _view(places: Symbols, tensor: Tensor) -> Symbols:
    width = places.itemsize
    strides = [stride * width for stride in tensor.stride()]
    return np.ndarray(tensor.shape, np.int64, places, int(tensor.storage_offset()) * width, strides)
