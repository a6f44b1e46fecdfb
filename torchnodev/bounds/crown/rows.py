"""Linear forms on their way backwards through a graph: dense, or sparse where layers are local."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import CutBox
from torchnodev.arithmetic.linear import LinearMap
from torchnodev.arithmetic.matrices import sparse_matrix
from torchnodev.bounds.norm_balls import lowest, lowest_of_sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Sided(NamedTuple):
    """Factors for a form's positive and negative coefficients, each (cells, 1 or rows, size)."""

    positive: Tensor
    negative: Tensor


class Rows(Protocol):
    """Each row belongs to one cell, and meets that cell's factors."""

    def dot(self, factors: Sided) -> Tensor: ...

    def lowest(self, cells: CutBox, rounding: float) -> Tensor:
        """Lower bounds on forms in the input, shaped as by `dot`."""

    def scaled(self, factors: Sided) -> Self: ...

    def through(self, linear: LinearMap | Tensor) -> Self:
        """The forms in the map's input."""

    def __add__(self, other: Self) -> Self: ...


@dataclass(frozen=True)
class DenseRows:
    """`dot` gives (cells, rows)."""

    weight: Tensor  # (cells or 1, rows, size)

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        return self.weight.clamp(min=0), self.weight.clamp(max=0)

    def dot(self, factors: Sided) -> Tensor:
        positive, negative = self._parts
        return (factors.positive @ positive.mT + factors.negative @ negative.mT)[:, 0]

    def lowest(self, cells: CutBox, rounding: float) -> Tensor:
        return lowest(cells, self.weight, None, rounding)

    def scaled(self, factors: Sided) -> "DenseRows":
        if factors.positive is factors.negative:
            return DenseRows(self.weight * factors.positive)
        positive, negative = self._parts
        return DenseRows(torch.addcmul(positive * factors.positive, negative, factors.negative))

    def through(self, linear: LinearMap | Tensor) -> "DenseRows":
        if isinstance(linear, Tensor):
            return DenseRows(self.weight @ linear)
        return DenseRows(linear.transposed()(self.weight))

    def columns(self, entries: Tensor) -> Tensor:
        """The first cell's coefficients on some entries."""
        return self.weight[0][:, entries]

    def __add__(self, other: "DenseRows") -> "DenseRows":
        return DenseRows(self.weight + other.weight)


@dataclass(frozen=True)
class SparseRows:
    """Rows that stay within a receptive field. `dot` gives (rows,). It works on the CPU."""

    matrix: "csr_array"
    cells: Tensor  # The cell of each row.

    @classmethod
    def units(cls, cells: Tensor, entries: Tensor, signs: Tensor, size: int) -> "SparseRows":
        from scipy.sparse import csr_array

        parts = signs, entries, torch.arange(len(cells) + 1)
        matrix = csr_array(tuple(part.cpu().numpy() for part in parts), shape=(len(cells), size))
        return cls(matrix, cells.cpu())

    @cached_property
    def _places(self) -> Tensor:
        """Where each coefficient's factor lies among the stacked (side, cell, entry) factors."""
        counts = torch.from_numpy(self.matrix.indptr).diff()
        size = self.matrix.shape[1]
        places = (self.cells * (2 * size)).repeat_interleave(counts)
        places += torch.from_numpy(self.matrix.indices)
        return places.add_(torch.from_numpy(self.matrix.data < 0), alpha=size)

    def dot(self, factors: Sided) -> Tensor:
        sums = self.scaled(factors).matrix.sum(axis=1)
        return torch.from_numpy(sums).to(factors.positive.device)

    def lowest(self, cells: CutBox, rounding: float) -> Tensor:
        return lowest_of_sparse(cells, self.matrix, self.cells, None, rounding)

    def scaled(self, factors: Sided) -> "SparseRows":
        stacked = torch.cat(factors, -1).cpu()
        places = self._places if len(stacked) > 1 else self._places % stacked.shape[-1]
        data = self.matrix.data * stacked.take(places).numpy()
        parts = data, self.matrix.indices, self.matrix.indptr
        return SparseRows(type(self.matrix)(parts, shape=self.matrix.shape), self.cells)

    def through(self, linear: LinearMap | Tensor) -> "SparseRows":
        assert isinstance(linear, LinearMap), "a flow is not local"
        return SparseRows(self.matrix @ sparse_matrix(linear), self.cells)

    def columns(self, entries: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix[:, entries.cpu().numpy()].toarray())

    def __add__(self, other: "SparseRows") -> "SparseRows":
        return SparseRows(self.matrix + other.matrix, self.cells)
