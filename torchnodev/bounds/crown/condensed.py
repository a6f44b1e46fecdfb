"""A relaxed network with its stable ReLUs multiplied out, in float32. It serves the search alone.

What is left is one matrix for each group of tracked values. Its variables are noise in [−1, 1],
which stands for the input and for the bands round other functions, and then the outputs of the
earlier unstable ReLUs.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import cast, lowest_points
from torchnodev.arithmetic.cut_boxes import CutBox
from torchnodev.bounds.crown.lagrangian import Lagrangian, Tracked
from torchnodev.bounds.crown.rows import DenseRows, Sided, SparseRows
from torchnodev.bounds.limits import MAX_ENTRIES
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Affine

_SPARSE_BELOW = 0.15  # The share of nonzero entries.


class Layer(NamedTuple):
    """tracked[span] = matrix @ variables + bias."""

    span: slice
    matrix: Tensor
    transposed: Tensor
    bias: Tensor


def fits(lagrangian: Lagrangian) -> bool:
    """Whether the matrices, and the forms that they come from, are small enough to build."""
    network = lagrangian.network
    sizes = [node.size for node in network.graph.nodes]
    entries = 0
    for group in lagrangian.tracked:
        width = sum(sizes[: group.node + 1])
        if network.is_sparse(group.node):
            width = sum(sizes[index] for index in _noise(lagrangian)) + group.span.start
        entries += len(group.entries) * width
    return entries <= MAX_ENTRIES // 2


def condense(lagrangian: Lagrangian, deadline: Deadline) -> list[Layer]:
    """One layer for each group of tracked values."""
    noise = _noise(lagrangian)
    return [_layer(lagrangian, group, noise, deadline) for group in lagrangian.tracked]


class InputNoise(NamedTuple):
    """The first variables, if the cell is cut to balls: they are (x − middle) / radius."""

    cell: CutBox
    middle: Tensor
    radius: Tensor

    @classmethod
    def of(cls, lagrangian: Lagrangian) -> "InputNoise | None":
        _, (below, above), cut = lagrangian.relaxed.lines[0]
        if cut is None:
            return None
        radius = (above - below).flatten() / 2
        entries = _noticeable(radius)
        cell = cast(cut[0].gathered(entries.new_zeros(1), entries[None]), torch.float32)
        return cls(cell, torch.lerp(*cell, 0.5), radius[entries].float())

    def lowest(self, forms: Tensor) -> Tensor:
        """Where each column of (variables, subproblems) forms is least."""
        (points,) = lowest_points(self.cell, (forms.T.contiguous() / self.radius)[None])
        return ((points - self.middle) / self.radius).T


def _noticeable(radius: Tensor) -> Tensor:
    return (radius > 1e-6 * radius.max()).nonzero()[:, 0]


def _noise(lagrangian: Lagrangian) -> dict[int, Tensor]:
    """The radius of each node that is neither affine nor a ReLU."""
    noise = {}
    for index, node in enumerate(lagrangian.network.graph.nodes):
        slopes, (below, above), _ = lagrangian.relaxed.lines[index]
        is_relu = any(isinstance(s, Sided) and s.positive is not s.negative for _, s in slopes)
        if not is_relu and not isinstance(node, Affine):
            noise[index] = (above - below).flatten() / 2
    return noise


def _layer(
    lagrangian: Lagrangian, group: Tracked, noise: dict[int, Tensor], deadline: Deadline
) -> Layer:
    forms, bias = _forms(lagrangian, group, deadline)
    variables = [(index, _noticeable(radius)) for index, radius in noise.items()]
    variables += [
        (i, w.entries) for i, w in lagrangian.relus.items() if w.span.stop <= group.span.start
    ]
    blocks = []
    for index, entries in variables:
        block = bias.new_zeros(len(bias), len(entries), dtype=torch.float32)
        if index in forms:
            block = forms[index].columns(entries).to(block)
        blocks.append(block * noise[index][entries].float() if index in noise else block)
    matrix, bias = torch.cat(blocks, 1), bias.float()[:, None]
    if matrix.count_nonzero() >= _SPARSE_BELOW * matrix.numel():
        return Layer(group.span, matrix, matrix.T, bias)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # Torch calls the format a beta.
        sparse = matrix.to_sparse_csr()
        return Layer(group.span, sparse, sparse.t().to_sparse_csr(), bias)


def _forms(
    lagrangian: Lagrangian, group: Tracked, deadline: Deadline
) -> tuple[dict[int, DenseRows | SparseRows], Tensor]:
    """The group's coefficients on each node, and its constants. They stop at unstable ReLUs."""
    network, count = lagrangian.network, len(group.entries)
    size, bias = network.graph.nodes[group.node].size, lagrangian.box.lower.new_zeros(count)
    forms: dict[int, Any] = {}  # All dense or all sparse.
    if network.is_sparse(group.node):
        forms[group.node] = SparseRows.units(group.entries * 0, group.entries, bias + 1, size)
    else:
        forms[group.node] = DenseRows(
            torch.nn.functional.one_hot(group.entries, size)[None].to(bias)
        )
    for index in range(group.node, -1, -1):
        if index not in forms:
            continue
        deadline.check()
        rows, (slopes, (below, above), _) = forms[index], lagrangian.relaxed.lines[index]
        passing = torch.ones_like(below)
        if index in lagrangian.relus:
            passing[..., lagrangian.relus[index].entries] = 0
        centre = passing * (below + above) / 2
        bias += rows.dot(Sided(centre, centre)).flatten()
        for source, slope in slopes:
            if isinstance(slope, Sided):
                factor = slope.positive * passing
                part = rows.scaled(Sided(factor, factor))
            else:
                part = rows.through(slope)
            forms[source] = forms[source] + part if source in forms else part
    return forms, bias
