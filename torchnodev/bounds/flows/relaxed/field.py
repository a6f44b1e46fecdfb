"""A field as layers of nonlinear units, with the affine maps between them merged.

Block 0 is the state, and block i holds the outputs of layer i. A layer's arguments are affine in
the earlier blocks, and so is the derivative.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import Dense, LinearMap
from torchnodev.arithmetic.rounding import Ball, Box, gamma, outward
from torchnodev.bounds.forms import forward_forms
from torchnodev.bounds.known_ranges import argument_limits
from torchnodev.bounds.limits import require_dense
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Product
from torchnodev.graph.ranges import node_ranges

SQUARE = ScalarFunction("power", (2,))
# `Field.rounding` holds for so many steps in a window, and terms in a product of polynomials.
MOST_STEPS, MOST_TERMS = 32, 16
LARGEST = 1e60  # Keeps what an underflow can lose, times any magnitude in a step, below TINY.


class Weights:
    """An affine map of some blocks. Its exact coefficients lie within their errors."""

    def __init__(self, terms: list[tuple[int, LinearMap]], bias: Ball) -> None:
        self.terms, self.bias = terms, bias.centre
        self._transposed = [(block, linear.transposed()) for block, linear in terms]
        # Each map has a rounding a term, and one to add it. Six more cover what is done with the
        # result: two in a line's slope · argument, or five in a step's length and its product.
        self.rounding = gamma(sum(linear.fan_in + 1 for _, linear in terms) + 6)
        self._bias_size = self._size(*bias)
        self._sizes = [self._size(linear.weight, linear.error) for _, linear in terms]

    def _size(self, weight: Tensor, error: Tensor | None) -> Tensor:
        """At least |weight|, and so large that `rounding` times it also covers the error."""
        return weight.abs() if error is None else outward(weight.abs() + error / self.rounding)

    def linear(self, blocks: Sequence[Tensor]) -> Tensor:
        images = [linear(blocks[block]) for block, linear in self.terms]
        return sum(images[1:], images[0])

    def polynomial(self, blocks: Sequence[Tensor]) -> Tensor:
        """The image of polynomials, whose constant term gains the bias."""
        image = self.linear(blocks)
        image[0] += self.bias
        return image

    def magnitude(self, blocks: Sequence[Tensor]) -> Tensor:
        """A bound on the linear part, from bounds on the blocks."""
        pairs = zip(self.terms, self._sizes, strict=True)
        images = [linear.apply(size, blocks[block]) for (block, linear), size in pairs]
        return sum(images[1:], images[0])

    def error(self, sizes: Sequence[Tensor]) -> Tensor:
        """How far `polynomial` is from the exact image, for blocks with these norms."""
        return (self.magnitude(sizes) + self._bias_size) * self.rounding

    def add_transposed(self, rows: Tensor, totals: dict[int, Tensor]) -> None:
        """Substitute the map into rows on its output, and add to the rows on each block."""
        for block, linear in self._transposed:
            totals[block] = totals[block] + linear(rows) if block in totals else linear(rows)


@dataclass(frozen=True)
class Layer:
    """Its arguments are the functions' in order, then all left factors, then all right ones."""

    weights: Weights
    functions: list[tuple[ScalarFunction, int]]
    limits: list[Box | None]  # For each function, what is known of its arguments.
    ranges: Box | None  # In a field with jumps, the same for all of its arguments.
    products: int
    is_square: Tensor  # For each product, 1 if its factors are the same, and 0 otherwise.

    @property
    def parts(self) -> list[int]:
        """The numbers of arguments of each function, and then of the products."""
        return [size for _, size in self.functions] + [2 * self.products] * bool(self.products)

    @property
    def arguments(self) -> int:
        return sum(self.parts)

    def split(self, arguments: Tensor) -> Sequence[Tensor]:
        parts = self.parts
        return arguments.split(parts, -1) if len(parts) > 1 else [arguments]

    def merge(self, values: Tensor) -> Tensor:
        """From a value for each argument to their sum for each unit."""
        if not self.products:
            return values
        single, left, right = values.tensor_split([-2 * self.products, -self.products], -1)
        return join([single, left + right]) if self.functions else left + right

    def repeat(self, values: Tensor) -> Tensor:
        """From a value for each unit to that value for each of its arguments."""
        return join([values, values[..., -self.products :]]) if self.products else values

    def __call__(self, arguments: Tensor) -> Tensor:
        parts = self.split(arguments)
        values = [
            function(part if limits is None else part.clamp(*limits))
            for (function, _), limits, part in zip(self.functions, self.limits, parts, strict=False)
        ]
        if self.products:
            values.append(torch.mul(*parts[-1].chunk(2, -1)))
        return join(values)


def join(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts), -1) if len(parts) > 1 else parts[0]


class Field:
    """The readings are the state's entries, and then the arguments of all layers."""

    def __init__(self, graph: Graph, like: Tensor) -> None:
        self.states = graph.input_size
        levels = _levels(graph)
        members = [[0], *([i for group in level.values() for i in group] for level in levels)]
        weights = _Merged(graph, members, like)
        has_jump = any(function and function.is_jump for level in levels for function in level)
        self.layers: list[Layer] = []
        # For each unit: the readings that are its two factors, or twice its one argument.
        left, right, squares, first = list[int](), list[int](), list[bool](), self.states
        for level in levels:
            pairs = [graph.nodes[index] for index in level.pop(None, [])]
            singles = [graph.nodes[index] for group in level.values() for index in group]
            sources = [node.sources[0] for node in singles + pairs]
            functions = [
                (function, sum(graph.nodes[index].size for index in group))
                for function, group in level.items()
                if function is not None
            ]
            same = [node.sources[0] == node.sources[-1] for node in pairs for _ in range(node.size)]
            sources += [node.sources[-1] for node in pairs]
            layer = Layer(
                weights.of(sources),
                functions,
                [argument_limits(_functions(graph, group), like) for group in level.values()],
                node_ranges(graph, sources, like) if has_jump else None,
                len(same),
                like.new_tensor(same),
            )
            self.layers.append(layer)
            own = range(first, first + layer.arguments)
            units = len(own) - layer.products
            left += own[:units]
            right += [*own[: units - layer.products], *own[units:]]
            squares += [True] * (units - len(same)) + same
            first = own.stop
        self.derivative = weights.of([graph.output])
        self.units, self.readings = len(left), first
        self.parts = [self.states, *(layer.arguments for layer in self.layers)]
        self.left, self.right = torch.tensor([left, right], dtype=torch.long, device=like.device)
        self.is_square = like.new_tensor(squares)
        self.is_piecewise_linear = all(
            not layer.products and all(f.is_piecewise_linear for f, _ in layer.functions)
            for layer in self.layers
        )
        # The blocks that some layer reads.
        self.inner = {block for layer in self.layers for block, _ in layer.weights.terms}
        # For errors in proportion to the set's width, one generous share serves: it covers a linear
        # map and a product of two polynomials, or a product of `MOST_STEPS` matrices, twice over.
        self.rounding = gamma(128 * (self.readings + 64))

    def __call__(self, states: Tensor) -> Tensor:
        blocks = [states]
        for layer in self.layers:
            blocks.append(layer(layer.weights.linear(blocks) + layer.weights.bias))
        return self.derivative.linear(blocks) + self.derivative.bias


class _Merged:
    """Each affine node as dense matrices on the blocks, whose nodes are the `members`."""

    def __init__(self, graph: Graph, members: list[list[int]], like: Tensor) -> None:
        sizes = [sum(graph.nodes[index].size for index in block) for block in members]
        require_dense(sum(sizes), "A field's state with its nonlinear units")
        self._forms = forward_forms(graph.nodes, [i for block in members for i in block], like)
        # The forms have a row for the number 1 after those of the state.
        starts = list(accumulate([0, sizes[0] + 1, *sizes[1:]]))
        self._rows = [
            slice(start, start + size) for start, size in zip(starts, sizes, strict=False)
        ]
        self._reads = {index: {place} for place, block in enumerate(members) for index in block}
        for index, node in enumerate(graph.nodes):
            if index not in self._reads:
                self._reads[index] = set().union(*(self._reads[source] for source in node.sources))

    def of(self, nodes: list[int]) -> Weights:
        forms = (self._forms[index] for index in nodes)
        weight, error = (join(part).T for part in zip(*forms, strict=True))
        terms: list[tuple[int, LinearMap]] = []
        for block in sorted(set().union(*(self._reads[index] for index in nodes)) or {0}):
            columns = self._rows[block]
            terms.append((block, Dense(weight[:, columns].contiguous(), error=error[:, columns])))
        one = self._rows[0].stop
        return Weights(terms, Ball(weight[:, one], error[:, one]))


def _functions(graph: Graph, places: list[int]) -> list[Elementwise]:
    return [node for place in places if isinstance(node := graph.nodes[place], Elementwise)]


def _levels(graph: Graph) -> list[dict[ScalarFunction | None, list[int]]]:
    """The nonlinear nodes by depth, then by function. Products and squares are last, under None."""
    depths = [0]
    levels: dict[int, dict[ScalarFunction | None, list[int]]] = defaultdict(dict)
    for index, node in enumerate(graph.nodes[1:], 1):
        depth = max((depths[source] for source in node.sources), default=0)
        depths.append(depth if isinstance(node, Affine) else depth + 1)
        if isinstance(node, Elementwise | Product):
            kind = node.function if isinstance(node, Elementwise) else None
            levels[depth].setdefault(None if kind == SQUARE else kind, []).append(index)
    return [
        dict(sorted(levels[depth].items(), key=lambda group: group[0] is None))
        for depth in sorted(levels)
    ]
