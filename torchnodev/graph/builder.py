"""Builds nodes from arrays of symbols.

A symbol is an integer that names one entry of one node. A traced tensor is an array of symbols in
the tensor's shape, so rearranging it makes no node. The symbol 0 is the number 0, and every symbol
is below 2**53, so that torch can move symbols about as float64 numbers, and pad them with zeros.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import Diagonal, LinearMap, Sparse
from torchnodev.graph.constants import Constant
from torchnodev.graph.nodes import Affine, Elementwise, Node, Product, Term
from torchnodev.graph.refusals import Refusal

MAX_NODES = 500_000
# Entries of one tensor, or coefficients of one sparse map.
MAX_SIZE = 2**24
# Entries and sparse coefficients of the whole graph.
MAX_TOTAL_SIZE = 2**26

_SHIFT = 32
_ENTRY = (1 << _SHIFT) - 1
_SQUARE = ScalarFunction("power", (2.0,))

Symbols = NDArray[np.int64]
# What a rule is given for a tensor or a number: symbols if it depends on the input.
Operand = Symbols | Tensor | float
Shape = tuple[int, ...]


class Part(NamedTuple):
    """One summand of `Builder.linear`: `weight` times `symbols`, summed into the entries `rows`.

    By default `symbols` has the result's shape, followed by any axes that are to be summed.
    """

    symbols: Symbols
    weight: Constant | float = 1.0
    rows: NDArray[np.int64] | None = None


class Formula(NamedTuple):
    """How each entry of a node comes from a row of `parts`: by "not", "all" or "any"."""

    kind: str
    parts: Symbols


def entries_of(symbols: Symbols) -> NDArray[np.int64]:
    """Each symbol's place in its node."""
    return symbols & _ENTRY


def nodes_of(symbols: Symbols) -> list[int]:
    """The nodes that the symbols name, ascending."""
    if symbols.size == 1:
        return [symbols.item() >> _SHIFT]
    if symbols.size <= 64:
        return sorted({symbol >> _SHIFT for symbol in symbols.ravel().tolist()})
    first, last = int(symbols.min()) >> _SHIFT, int(symbols.max()) >> _SHIFT
    return [first] if first == last else np.unique(symbols >> _SHIFT).tolist()


def place_of(symbol: int) -> tuple[int, int]:
    """Its node, and its entry there."""
    return symbol >> _SHIFT, symbol & _ENTRY


def is_from(symbols: Symbols, nodes: list[int]) -> NDArray[np.bool_]:
    return np.asarray(
        symbols >> _SHIFT == nodes[0] if len(nodes) == 1 else np.isin(symbols >> _SHIFT, nodes)
    )


def _places_by_node(flat: Symbols, nodes: list[int]) -> list[NDArray[np.int64]]:
    """Where each of `nodes_of(flat)` occurs."""
    if len(nodes) <= 8:
        return [(flat >> _SHIFT == node).nonzero()[0] for node in nodes]
    # Sorting keeps the time linear when there are many nodes.
    order = np.argsort(flat >> _SHIFT, kind="stable")
    return np.split(order, np.searchsorted(flat[order] >> _SHIFT, nodes[1:]))


class Builder:
    """The nodes of one trace, those of its fields and the dead ones included."""

    def __init__(self, device: torch.device, differentiable: bool) -> None:
        self.device = device
        self.differentiable = differentiable
        self.nodes: list[Node] = [Affine(1, ())]
        # From the node of a softmax over one whole vector to that vector.
        self.logits: dict[int, Symbols] = {}
        # The dtype of each resize that would pick other entries in another dtype.
        self.deciding_dtypes: list[torch.dtype] = []
        # By node: the masks that a mask is made of, and the values that an extreme is taken over.
        # A maximum passes a threshold if "any" of them does, and a minimum if "all" do.
        self.formulas: dict[int, Formula] = {}
        self.extremes: dict[int, Formula] = {}
        # The nodes whose bias is exact as it was written. Its error is how torch rounds it.
        self.written_limits: set[int] = set()
        # For each node that only gathers symbols, those symbols.
        self._origins: dict[int, Symbols] = {}
        # The checks that no output holds yet.
        self.checks: list[int] = []
        # The model's input and the fields' states.
        self.finite_nodes: list[int] = []
        self.is_in_field = False
        self._total_size = 0
        self._gathered: dict[bytes, int] = {}
        self._filled: dict[tuple[int, str], Tensor] = {}
        self._weights: dict[tuple[object, ...], tuple[torch.UntypedStorage, Tensor]] = {}

    def require_room(self, size: int) -> None:
        """Refuses an array of this size, before it is allocated, if it would pass a limit."""
        if size > MAX_SIZE:
            excess = f"a tensor or map of {size:,} entries, and the limit is {MAX_SIZE:,}"
        elif self._total_size + size > MAX_TOTAL_SIZE:
            excess = f"more than the limit of {MAX_TOTAL_SIZE:,} entries in all"
        elif len(self.nodes) >= MAX_NODES:
            excess = f"more than the limit of {MAX_NODES:,} nodes"
        else:
            return
        raise Refusal(f"its graph needs {excess}", "Use a smaller batch or fewer solver steps.")

    def add(self, node: Node) -> int:
        self.require_room(node.size)
        self._total_size += node.size
        self.nodes.append(node)
        return len(self.nodes) - 1

    def append(self, node: Node, shape: Shape) -> Symbols:
        return self.entries(self.add(node)).reshape(shape)

    def is_constant(self, index: int) -> bool:
        node = self.nodes[index]
        return isinstance(node, Affine) and not node.terms and node.bias_error is None

    def are_constant(self, symbols: Symbols) -> bool:
        return all(self.is_constant(node) for node in nodes_of(symbols))

    def values(self, symbols: Symbols) -> Tensor:
        """The numbers that constant symbols stand for."""
        bias = self._gather(symbols.ravel()).bias
        return (self._full(symbols.size, 0.0).value if bias is None else bias).view(symbols.shape)

    def unit(self, symbols: Symbols) -> Elementwise | None:
        """The node of a scalar function, if all the symbols name that one."""
        first, *others = nodes_of(symbols)
        node = self.nodes[first]
        return node if type(node) is Elementwise and not others else None

    def arguments(self, symbols: Symbols) -> Symbols:
        """What the entries of a `unit` are the function of."""
        source = self.nodes[nodes_of(symbols)[0]].sources[0]
        return np.asarray(self.originals(source)[entries_of(symbols)])

    def originals(self, node: int) -> Symbols:
        """A node's entries, or the symbols that it only gathers."""
        return self._origins[node] if node in self._origins else self.entries(node)

    def constant(self, value: Operand) -> Tensor:
        """A float64 copy."""
        if isinstance(value, np.ndarray):
            raise Refusal("an argument that must be constant depends on the input")
        if not isinstance(value, Tensor):
            return torch.scalar_tensor(value, dtype=torch.float64, device=self.device)
        if value.is_complex():
            raise Refusal("it computes with complex numbers", "Use real and imaginary parts.")
        if value.layout is not torch.strided:
            self.require_room(value.numel())
            value = value.to_dense()
        if not self.differentiable:
            value = value.detach()
        return value.to(self.device, torch.float64, copy=True)

    def weight(self, value: Operand) -> Tensor:
        """Like `constant`, but a layer that is called many times is copied only once."""
        if not isinstance(value, Tensor) or value.layout is not torch.strided:
            return self.constant(value)
        key = value.data_ptr(), value.shape, value.stride(), value.requires_grad
        if key not in self._weights or not torch.equal(value, self._weights[key][1]):
            # Holding the storage keeps its address from being used again. Holding the tensor
            # would not, since its `.data` can be replaced.
            self._weights[key] = value.untyped_storage(), self.constant(value)
        return self._weights[key][1]

    def symbols(self, value: Operand) -> Symbols:
        """The symbols of any operand: a constant gets a node."""
        if isinstance(value, np.ndarray):
            return value
        self.require_room(value.numel() if isinstance(value, Tensor) else 1)
        values = self.constant(value)
        return self.append(Affine(values.numel(), (), values.reshape(-1)), values.shape)

    def node(self, symbols: Symbols) -> int:
        """A node whose entries are these symbols, in order."""
        self.require_room(symbols.size)
        flat = symbols.ravel()
        whole = self._whole_node(flat)
        if whole is not None and not self.is_constant(whole):
            return whole
        key = flat.tobytes()
        if key not in self._gathered:
            self.append(self._gather(flat), flat.shape)
            self._gathered[key] = len(self.nodes) - 1
            self._origins[len(self.nodes) - 1] = np.frombuffer(key, np.int64)
        return self._gathered[key]

    def linear(self, shape: Shape, *parts: Part, bias: Constant | None = None) -> Symbols:
        """The sum of the parts and the bias, as one node."""
        size = math.prod(shape)
        self.require_room(size)
        terms = [term for part in parts for term in self._terms(size, part)]
        offset = (None, None) if bias is None else bias.flat(shape)
        return self.append(Affine(size, tuple(terms), *offset), shape)

    def mapped(
        self, shape: Shape, linear: LinearMap, source: Symbols, bias: Tensor | None = None
    ) -> Symbols:
        size = math.prod(shape)
        self.require_room(size)
        offset = None if bias is None else Constant(bias).flat(shape).value
        return self.append(Affine(size, (Term(self.node(source), linear),), offset), shape)

    def function(
        self, source: Symbols, name: str, *parameters: float, floor: float | None = None
    ) -> Symbols:
        function = ScalarFunction(name, tuple(float(value) for value in parameters))
        return self.append(
            Elementwise(source.size, self.node(source), function, floor), source.shape
        )

    def product(self, left: Symbols, right: Symbols, limit: float | None = None) -> Symbols:
        """The product of two arrays of one shape."""
        first, second = self.node(left), self.node(right)
        if first == second:
            return self.append(Elementwise(left.size, first, _SQUARE), left.shape)
        return self.append(Product(left.size, first, second, limit), left.shape)

    def entries(self, node: int) -> Symbols:
        return np.arange(node << _SHIFT, (node << _SHIFT) + self.nodes[node].size, dtype=np.int64)

    def _whole_node(self, flat: Symbols) -> int | None:
        node = flat.item(0) >> _SHIFT
        if self.nodes[node].size != flat.size:
            return None
        return node if flat.size == 1 or flat.tobytes() == self.entries(node).tobytes() else None

    def _gather(self, flat: Symbols) -> Affine:
        terms, bias = [], None
        sources = nodes_of(flat)
        for source, rows in zip(sources, _places_by_node(flat, sources), strict=True):
            node = self.nodes[source]
            if not self.is_constant(source):
                ones = self._full(len(rows), 1.0)
                terms.append(self._sparse(flat.size, source, rows, flat[rows], ones))
            elif isinstance(node, Affine) and node.bias is not None:
                values = node.bias[self._index(flat[rows] & _ENTRY)]
                bias = values.new_zeros(flat.size) if bias is None else bias
                bias = bias.index_put_((self._index(rows),), values)
        return Affine(flat.size, tuple(terms), bias)

    def _terms(self, size: int, part: Part) -> list[Term]:
        self.require_room(part.symbols.size)
        flat, rows = part.symbols.ravel(), part.rows
        if not flat.size:
            return []
        if isinstance(part.weight, Constant):
            weight = part.weight.flat(part.symbols.shape)
        else:
            weight = self._full(flat.size, float(part.weight))
        sources = nodes_of(flat)
        if any(self.is_constant(source) for source in sources):
            # Weighting the constants here would round, so they are gathered first.
            sources = [self.node(flat)]
            flat = self.entries(sources[0])
        if rows is None:
            if flat.size == size and self._whole_node(flat) is not None:
                return [Term(sources[0], Diagonal(weight.value, error=weight.error))]
            rows = np.arange(size).repeat(flat.size // size)
        if len(sources) == 1:
            return [self._sparse(size, sources[0], rows.flatten(), flat, weight)]
        rows, groups = rows.ravel(), _places_by_node(flat, sources)
        return [
            self._sparse(size, source, rows[group], flat[group], weight.take(self._index(group)))
            for source, group in zip(sources, groups, strict=True)
        ]

    def _sparse(
        self, size: int, source: int, rows: NDArray[np.int64], flat: Symbols, weight: Constant
    ) -> Term:
        self._total_size += flat.size
        places = self._index(rows), self._index(flat & _ENTRY)
        inputs = self.nodes[source].size
        return Term(source, Sparse(weight.value, *places, size, inputs, error=weight.error))

    def _full(self, size: int, value: float) -> Constant:
        key = size, value.hex()
        if key not in self._filled:
            self._filled[key] = torch.full((size,), value, dtype=torch.float64, device=self.device)
        return Constant(self._filled[key])

    def _index(self, places: NDArray[np.int64]) -> Tensor:
        return torch.from_numpy(places).to(self.device)
