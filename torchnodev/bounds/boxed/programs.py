"""Bounds from linear programs over a relaxed graph. A solver only proposes the multipliers."""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.linear import LinearMap
from torchnodev.arithmetic.matrices import sparse_matrix
from torchnodev.arithmetic.rounding import TINY, Box, gamma
from torchnodev.bounds.crown.network import Relaxed
from torchnodev.bounds.crown.rows import Sided
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph, is_relu

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_THIN = 1e-9  # The solver takes two lines that are relatively this close for one equation.
_CONES = 256  # At a time.


class Program(NamedTuple):
    """`matrix` v ≤ `limits` and `lower` ≤ v ≤ `upper`, which the graph's exact values v satisfy.

    Of n variables, v[i] has the line of row i below it, and that of row n + i above it.
    """

    matrix: "csr_array"
    limits: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    thin: np.ndarray  # Whether a variable's two lines all but coincide.
    curved: np.ndarray  # Whether they leave room that the variable's box does not describe.

    def restricted(self, variables: np.ndarray) -> "Program":
        """The part on some variables, which must include all that their lines read."""
        rows = np.concatenate([variables, variables + len(self.lower)])
        rest = (part[variables] for part in self[2:])
        return Program(self.matrix[rows][:, variables], self.limits[rows], *rest)

    def certified(self, cost: np.ndarray, multipliers: np.ndarray) -> float:
        """For any y ≥ 0, c · v ≥ (c + Aᵀ y) · v − b · y, whose least value is at a corner."""
        with np.errstate(all="ignore"):
            y = multipliers.clip(min=0)
            residual = cost + self.matrix.T @ y
            value = np.minimum(residual * self.lower, residual * self.upper).sum() - self.limits @ y
            magnitude = np.maximum(-self.lower, self.upper)
            size = (abs(cost) + abs(self.matrix).T @ y) @ magnitude + abs(self.limits) @ y
            # A term is summed over the rows and over the columns. Doubling covers the error's own.
            error = 2 * gamma(sum(self.matrix.shape) + 8) * size + TINY * (1 + magnitude.sum())
            return float(value - error) if math.isfinite(error) else math.nan


# From a program and a cost to a multiplier for each row.
Solver = Callable[[Program, np.ndarray, Deadline], np.ndarray]


def tightened_by_programs(
    graph: Graph, relaxed: Relaxed, box: Box, wanted: Tensor, solve: Solver, deadline: Deadline
) -> Box:
    """The output's box, with the `wanted` (lower and upper, cells, size) ends from programs."""
    if graph.is_affine:
        return box
    first = sum(node.size for node in graph.nodes[: graph.output])
    found = np.full(wanted.shape, math.nan)
    for cell, ends in enumerate(wanted.cpu().numpy().swapaxes(0, 1)):
        deadline.check()
        whole, entries = _program(graph, relaxed, cell), np.flatnonzero(ends.any(0))
        for entry, cone in zip(entries, _cones(whole, first + entries), strict=True):
            if not whole.curved[cone].any():
                continue  # Backward bounds are exact already.
            program, cost = whole.restricted(cone), (cone == first + entry).astype(float)
            for side in np.flatnonzero(ends[:, entry]):
                signed = -cost if side else cost
                multipliers = solve(program, signed, deadline)
                found[side, cell, entry] = program.certified(signed, multipliers)
    lower, negated = torch.from_numpy(found).to(box.lower.device)
    return Box(box.lower.fmax(lower), box.upper.fmin(-negated))


def _program(graph: Graph, relaxed: Relaxed, cell: int) -> Program:
    """One cell's program. Its variables are the entries of all nodes, in order."""
    from scipy.sparse import csr_array, diags, identity, vstack

    def own(values: Tensor) -> np.ndarray:
        return values[cell if len(values) > 1 else 0].detach().cpu().numpy().ravel()

    starts = list(accumulate((node.size for node in graph.nodes), initial=0))
    size = starts[-1]
    slopes: tuple[list, list] = [], []
    offsets: tuple[list, list] = [], []
    for index, node in enumerate(graph.nodes):
        lines = relaxed.lines[index]
        for side in (0, 1):
            terms, offset = lines.slopes, own(lines.offset[side])
            if side == 0 and is_relu(node):
                # The triangle: relu(x) ≥ x here, and relu(x) ≥ 0 from the box.
                active = (relaxed.boxes[node.source].upper > 0).double()
                terms, offset = [(node.source, Sided(active, active))], np.zeros(node.size)
            block = csr_array((node.size, size))
            for source, slope in terms:
                assert not isinstance(slope, Tensor), "the graph has no flows"
                if isinstance(slope, LinearMap):
                    part = sparse_matrix(slope)
                else:
                    part = csr_array(diags(own(slope[side])))
                block += csr_array(
                    (part.data, part.indices + starts[source], part.indptr), block.shape
                )
            slopes[side].append(block)
            offsets[side].append(offset)
    below, above = (csr_array(vstack(blocks)) for blocks in slopes)
    least, most = map(np.concatenate, offsets)
    ends = zip(*(relaxed.boxes[index] for index in range(len(graph.nodes))), strict=True)
    lower, upper = (np.concatenate([own(part) for part in end]) for end in ends)
    unit = csr_array(identity(size))
    matrix = csr_array(vstack([below - unit, unit - above]))
    matrix.eliminate_zeros()
    with np.errstate(all="ignore"):
        magnitude = np.maximum(-lower, upper)
        thin = abs(above - below) @ magnitude + (most - least) <= _THIN * (1 + magnitude)
    inner = np.arange(size) >= graph.input_size
    return Program(
        matrix, np.concatenate([-least, most]), lower, upper, thin & inner, ~thin & inner
    )


def _cones(program: Program, variables: np.ndarray) -> Iterator[np.ndarray]:
    """For each variable, itself and all that it depends on. A ReLU that is off reads nothing."""
    size = len(program.lower)
    pattern = program.matrix.astype(bool)
    reads = pattern[:size] + pattern[size:]
    for start in range(0, len(variables), _CONES):
        cones = reads[variables[start : start + _CONES]]
        while (wider := cones @ reads).nnz > cones.nnz:
            cones = wider
        cones.sort_indices()
        yield from np.split(cones.indices, cones.indptr[1:-1])
