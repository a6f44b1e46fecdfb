"""A field along one step's reference path, as linear maps from node to node.

Each node's deviation from the reference is the sum of its `maps` of earlier nodes' deviations, plus
a unit's gap and rounding. The *readings* are the nodes whose ranges a step needs: the state, the
units' arguments, and a watch's rows.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.chebyshev import norm
from torchnodev.arithmetic.linear import Dense, Diagonal, Sparse
from torchnodev.arithmetic.rounding import exact, gamma, outward
from torchnodev.bounds.affine import ball_image
from torchnodev.bounds.flows.relaxed.field import SQUARE
from torchnodev.bounds.flows.relaxed.units import Gap, Kinked, Products, Smooth, Units
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Node, Product, Term, Watch

_CHUNK_ENTRIES = 2**17  # Of a node's columns in one pass, so that they stay in the cache.


class WideField:
    """What all steps share. The rows of a `watch` are one more node, the last."""

    def __init__(self, graph: Graph, watch: Watch | None) -> None:
        self.graph, self.states, self.nodes = graph, graph.input_size, list[Node](graph.nodes)
        self.units = [i for i, node in enumerate(graph.nodes) if _is_unit(node)]
        self.arguments = {source for i in self.units for source in graph.nodes[i].sources}
        read = {0, *self.arguments}
        if watch is not None:
            weight = pad(watch.weight, (0, self.states - watch.weight.shape[1]))
            read.add(len(self.nodes))
            self.nodes.append(Affine(len(weight), (Term(0, Dense(weight)),), watch.bias))
        # Where each reading lies in a vector that holds them all.
        self.places, self.readings = dict[int, slice](), 0
        for index in sorted(read):
            self.places[index] = slice(self.readings, self.readings + self.nodes[index].size)
            self.readings = self.places[index].stop
        affine = {i: node.terms for i, node in enumerate(self.nodes) if isinstance(node, Affine)}
        self.maps = {i: list(terms) for i, terms in affine.items()}
        self.transposed = {i: _transposed(terms) for i, terms in self.maps.items()}
        self.last_reader = {s: i for i, node in enumerate(self.nodes) for s in node.sources}
        self.pooled = {index for index in self.units if self._is_pooled(index)}
        self.chunk = max(_CHUNK_ENTRIES // graph.widest, 16)
        maps = [m for both in (self.maps, self.transposed) for ts in both.values() for _, m in ts]
        # One generous share covers any node's rounding, forwards and backwards, several times over.
        self.rounding = gamma(
            8 * (sum(linear.fan_in + 1 for linear in maps) + len(self.nodes) + 64)
        )
        # The multiplications and additions that one column costs, with a pass over each node.
        self.work = sum(2 * m.shape[0] * m.fan_in for ts in affine.values() for _, m in ts)
        self.work += 20 * sum(node.size for node in self.nodes)

    def _is_pooled(self, unit: int) -> bool:
        """Whether its entries are only summed in groups, as the squares of a variance are.

        A box then loses nothing, and each group's gaps need one generator between them.
        """
        terms = [term for node in self.maps.values() for term in node if term.source == unit]
        if unit in self.places or len(terms) != 1:
            return False
        linear = terms[0].map
        is_grouped = isinstance(linear, Sparse) and linear.transposed().fan_in == 1
        return linear.shape[0] == 1 or (is_grouped and 2 * linear.shape[0] <= linear.shape[1])


def _is_unit(node: Node) -> bool:
    return isinstance(node, Elementwise | Product)


def _transposed(terms: list[Term]) -> list[Term]:
    return [Term(source, linear.transposed()) for source, linear in terms]


class Image(NamedTuple):
    """What a pass makes of some columns."""

    derivative: Tensor
    radii: Tensor  # Of the readings, over all combinations of the columns with a norm of at most 1.


class Tangent:
    def __init__(self, field: WideField, path: Tensor, guess: Tensor) -> None:
        """`path` has the axes (terms, states), and `guess` is about each reading's radius."""
        self.field, self.maps = field, dict(field.maps)
        self.values = [path]  # The reference at each node.
        self.errors: dict[int, Tensor] = {}  # How far it is from the node's map of earlier ones.
        self._units: dict[int, Units] = {}
        constant_term = pad(path.new_ones(1, 1), (0, 0, 0, len(path) - 1))
        for index, node in enumerate(field.nodes[1:], 1):
            if isinstance(node, Affine):
                sources = {source: exact(self.values[source]) for source in node.sources}
                value, error = ball_image(node, sources, constant_term)
                self.values.append(value)
                self.errors[index] = error.sum(0)
            else:
                self._linearise(index, node, guess)

    def _linearise(self, index: int, node: Node, guess: Tensor) -> None:
        factors = _factors(node)
        argument = torch.cat([self.values[source] for source in factors], 1)[:, None, None]
        units: Units
        if len(factors) == 2:
            units = Products(argument, 1, factors[0] == factors[1])
        else:
            assert isinstance(node, Elementwise)
            radius = guess[self.field.places[node.source]][None, None]
            if node.function.is_piecewise_linear:
                units = Kinked(node.function, argument, radius)
            else:
                units = Smooth(node.function, argument, radius, 1, is_curved=False)
        slopes = units.slope.view(len(factors), -1)
        self.errors[index] = (slopes.abs() * norm(argument).view_as(slopes)).sum(0) * gamma(2)
        # The two slopes of a square are the same, so their sum is exact.
        slopes = slopes.sum(0, keepdim=True) if len(node.sources) == 1 else slopes
        self.maps[index] = list(map(Term, node.sources, map(Diagonal, slopes)))
        self._units[index] = units
        self.values.append(units.value[:, 0, 0])

    def gap(self, index: int, radii: Tensor) -> Gap:
        """A node's gap while the readings keep to their `radii`. Its curvature is noise here."""
        factors = _factors(self.field.nodes[index])
        own = [radii[self.field.places[source]] for source in factors]
        gap = self._units[index].gap(torch.cat(own)[None, None])
        offset, curvature, remainder, truncation, sweep = (part[..., 0, 0, :] for part in gap)
        span = own[0] * own[-1] / (2 if factors[0] == factors[-1] else 1)
        remainder = outward(remainder + norm(curvature) * span + self.errors[index])
        if len(factors) == 2:  # Constant slopes miss how the factors move.
            truncation, sweep = torch.zeros_like(truncation), truncation
        return Gap(offset, torch.zeros_like(offset), remainder, truncation, sweep)

    def push(self, columns: Tensor, order: int = 1, first: int = 0) -> Image:
        """Deviations of the node `first` through all later nodes. The norm has this `order`."""
        field, derivatives = self.field, []
        total = columns.new_zeros(field.readings)
        for chunk in columns.split(field.chunk, 1):
            derivative = None
            for index, value in self._images(chunk.contiguous(), first):
                if index in field.places:
                    total[field.places[index]] += (value.abs() if order == 1 else value**2).sum(1)
                if index == field.graph.output:
                    derivative = value
            derivatives.append(
                chunk.new_zeros(field.states, chunk.shape[1]) if derivative is None else derivative
            )
        return Image(torch.cat(derivatives, 1), outward(outward(total) ** (1 / order)))

    def _images(self, columns: Tensor, first: int) -> Iterator[tuple[int, Tensor]]:
        values = {first: columns}
        yield first, columns
        for index in range(first + 1, len(self.field.nodes)):
            terms = [term for term in self.maps[index] if term.source in values]
            if not terms:
                continue
            parts = [linear.on_columns(values[source]) for source, linear in terms]
            values[index] = sum(parts[1:], parts[0])
            yield index, values[index]
            for source in {term.source for term in terms}:
                if self.field.last_reader[source] == index:
                    del values[source]


class Adjoint:
    """The transpose of a step's tangent, which also reads the units' noise."""

    def __init__(self, tangent: Tangent, noise: dict[int, Tensor]) -> None:
        self._field, self._noise = tangent.field, noise
        self._maps = tangent.field.transposed | {i: tangent.maps[i] for i in tangent.field.units}

    def pull(self, columns: Tensor) -> Image:
        """Columns that read the derivative, as columns that read the state, and their noise."""
        parts = [self._pull(chunk.contiguous()) for chunk in columns.split(self._field.chunk, 1)]
        return Image(
            torch.cat([p.derivative for p in parts], 1), torch.cat([p.radii for p in parts])
        )

    def _pull(self, columns: Tensor) -> Image:
        output, noise = self._field.graph.output, columns.new_zeros(columns.shape[1])
        pending = defaultdict[int, list[Tensor]](list, {output: [columns]})
        for index in range(output, 0, -1):
            if parts := pending.pop(index, []):
                value = sum(parts[1:], parts[0])
                if index in self._noise:
                    noise = noise + self._noise[index] @ value.abs()
                for source, linear in self._maps[index]:
                    pending[source].append(linear.on_columns(value))
        return Image(sum(pending[0], torch.zeros_like(columns)), noise)


def _factors(node: Node) -> tuple[int, ...]:
    """A unit's arguments: two for a product or a square, and otherwise one."""
    is_square = isinstance(node, Elementwise) and node.function == SQUARE
    return node.sources * 2 if is_square else node.sources
