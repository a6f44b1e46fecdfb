"""How long the switches that a field has read keep their outcomes.

A field is traced for the times just after some instant. Each switch asks on which side of a level
a function of t then lies, and that answer cuts the piece short at the level's next crossing. For a
function that is affine in t, the crossing is an exact rational. `crossings` encloses the others.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import torch

from torchnodev.arithmetic.linear import Dense, Diagonal, LinearMap, Sparse
from torchnodev.arithmetic.rounding import float_down, float_up
from torchnodev.graph.builder import Builder, Symbols, nodes_of, place_of
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Affine, Disturbed, Elementwise, Graph, Input, Product
from torchnodev.graph.pruning import ancestors, renumbered
from torchnodev.graph.recording.crossings import Curve
from torchnodev.graph.refusals import Refusal

_ZERO, _ONE = Fraction(0), Fraction(1)
_UNORDERED = (
    "two switches on t come so close that their order cannot be told",
    "Write the switch with the times at which it happens, as in t < 0.5 or t % 1 < 0.5.",
)


class Passed(NamedTuple):
    """A crossing of a curve and a level. From there `until` this time, it is on this `side`."""

    crossing: tuple[str, Fraction]
    until: float
    side: int


class Instant(NamedTuple):
    """One real time, between two rationals. Mostly they are equal."""

    earliest: Fraction
    latest: Fraction
    passed: Passed | None = None

    @classmethod
    def at(cls, time: float | Fraction) -> "Instant":
        return cls(Fraction(time), Fraction(time))


class Line(NamedTuple):
    """offset + slope · t."""

    offset: Fraction
    slope: Fraction = _ZERO

    def mapped(self, factor: Fraction, shift: Fraction = _ZERO) -> "Line":
        return Line(self.offset * factor + shift, self.slope * factor)


class BreakPoint:
    """Finds the `end` of the piece that follows `begin`, or leaves it None if that is past `limit`.

    Symbols are those of one call of a field, whose time is the node `time_node`.
    """

    def __init__(self, builder: Builder, time_node: int, begin: Instant, limit: float) -> None:
        self._builder, self._time_node, self._begin, self._limit = builder, time_node, begin, limit
        self.end: Instant | None = None
        self.has_switched = False
        self._is_of_time = {time_node: True}
        self._lines: dict[int, Line | None] = {builder.entries(time_node).item(): Line(_ZERO, _ONE)}
        self._images: dict[int, list[tuple[int, Fraction, Fraction]]] = {}
        self._sides: dict[tuple[str, Fraction], int] = {}
        self._curves: dict[int, tuple[str, Curve]] = {}

    def is_of_time(self, symbols: Symbols) -> bool:
        """Whether they depend on nothing but t."""
        known, nodes = self._is_of_time, self._builder.nodes
        pending = nodes_of(symbols)
        while pending:
            node = nodes[pending[-1]]
            if pending[-1] in known:
                pending.pop()
            elif isinstance(node, Input | Disturbed) or pending[-1] < self._time_node:
                index = pending.pop()
                known[index] = self._builder.is_constant(index)
            elif new := [source for source in node.sources if source not in known]:
                pending += new
            else:
                known[pending.pop()] = all(known[source] for source in node.sources)
        return all(known[node] for node in nodes_of(symbols))

    def note_exact(self, node: int, images: list[tuple[int, Fraction, Fraction]]) -> None:
        """For a node whose constants are rounded: each entry as (symbol, factor, shift)."""
        self._images[node] = images

    def estimate(self, symbol: int) -> Fraction:
        """About the symbol's value where the piece begins."""
        if (line := self.line(symbol)) is not None:
            return line.offset + line.slope * self._begin.latest
        return Fraction(self._curve(symbol)[1].estimate(float(self._begin.latest)))

    def side(self, symbol: int, level: Fraction | float) -> int:
        """The sign of symbol − level throughout the piece, but for its ends."""
        self.has_switched = True
        if isinstance(level, float) and math.isinf(level):
            return -_sign(level)
        if (line := self.line(symbol)) is not None:
            return self._side_of_line(line, Fraction(level))
        name, curve = self._curve(symbol)
        crossing = name, Fraction(level)
        if crossing not in self._sides:
            self._sides[crossing] = self._side_of_curve(curve, crossing)
        return self._sides[crossing]

    def line(self, symbol: int) -> Line | None:
        """The symbol's exact value on the piece, if that is affine in t."""
        if symbol not in self._lines:
            for index in sorted(ancestors(self._builder.nodes, [place_of(symbol)[0]])):
                symbols = self._builder.entries(index).tolist()
                if symbols[0] not in self._lines:
                    self._lines.update(zip(symbols, self._lines_of(index), strict=True))
        return self._lines[symbol]

    def _side_of_line(self, line: Line, level: Fraction) -> int:
        if not line.slope:
            return _sign(line.offset - level)
        crossing = (level - line.offset) / line.slope
        if crossing <= self._begin.earliest:
            return _sign(line.slope)
        if crossing < self._begin.latest:
            raise Refusal(*_UNORDERED)
        self._end_by(Instant.at(crossing))
        return -_sign(line.slope)

    def _side_of_curve(self, curve: Curve, crossing: tuple[str, Fraction]) -> int:
        begin, level = self._begin, crossing[1]
        passed = begin.passed if begin.passed and begin.passed.crossing == crossing else None
        start = float_down(begin.earliest) if passed is None else passed.until
        if passed is not None and start >= self._limit:
            return passed.side
        stretch = curve.first_possible_crossing(level, start, self._limit)
        if stretch is None or (self.end is not None and self.end.latest <= stretch[0]):
            return curve.side(level, start, None if passed is None else passed.side)
        # A crossing that may lie before the piece ends it at once, or very soon.
        is_near = stretch[0] <= begin.latest
        first, last = (start, max(stretch[1], float_up(begin.latest))) if is_near else stretch
        after = curve.direction(first, last)
        if (passed and passed.side == after) or (is_near and begin.passed):
            raise Refusal(*_UNORDERED)
        if not is_near:
            curve.side(level, start, -after)
        earliest = max(begin.earliest, Fraction(first))
        self._end_by(Instant(earliest, Fraction(last), Passed(crossing, last, after)))
        return -after

    def _end_by(self, instant: Instant) -> None:
        if instant.earliest >= self._limit:
            return
        if self.end is None or instant.latest <= self.end.earliest:
            self.end = instant
        elif instant.earliest < self.end.latest:
            raise Refusal(*_UNORDERED)

    def _lines_of(self, index: int) -> list[Line | None]:
        """Its sources have theirs already."""
        node = self._builder.nodes[index]
        if index in self._images:
            return [
                None if (line := self._lines[symbol]) is None else line.mapped(factor, shift)
                for symbol, factor, shift in self._images[index]
            ]
        sources = [
            [self._lines[symbol] for symbol in self._builder.entries(source).tolist()]
            for source in node.sources
        ]
        match node:
            case Affine() if _is_exact(node):
                return _affine(node, sources)
            case Elementwise():
                return [line and self._linear_piece(node, line) for line in sources[0]]
            case Product():
                return list(map(_product, *sources))
        return [None] * node.size

    def _linear_piece(self, node: Elementwise, line: Line) -> Line | None:
        """A piecewise linear function is one line up to its next kink."""
        name, parameters = node.function.name, node.function.parameters
        if name == "clamp":
            for limit, beyond in zip(parameters, (-1, 1), strict=True):
                if math.isfinite(limit) and self._side_of_line(line, Fraction(limit)) == beyond:
                    return Line(Fraction(limit))
            return line
        if name in ("relu", "abs"):
            below = Fraction(-1 if name == "abs" else 0)
            return line.mapped(below) if self._side_of_line(line, _ZERO) < 0 else line
        return None

    def _curve(self, symbol: int) -> tuple[str, Curve]:
        """With a name that is the same for the same function in another call of the field."""
        if symbol not in self._curves:
            nodes, (root, entry) = self._builder.nodes, place_of(symbol)
            order = [self._time_node, *sorted(ancestors(nodes, [root]) - {self._time_node})]
            places = {old: new for new, old in enumerate(order)}
            parts = tuple(renumbered(nodes[index], places) for index in order)
            graph = Graph(parts, places[root], (1,), (nodes[root].size,))
            exact = [image[1:] for index in order for image in self._images.get(index, ())]
            curve = Curve(graph, entry, self._builder.device)
            self._curves[symbol] = f"{fingerprint(graph)}{entry}{exact}", curve
        return self._curves[symbol]


def _sign(value: Fraction | float) -> int:
    return (value > 0) - (value < 0)


def _is_exact(node: Affine) -> bool:
    maps = [term.map for term in node.terms]
    constants = [each.weight for each in maps] + ([] if node.bias is None else [node.bias])
    return (
        node.bias_error is None
        and all(isinstance(each, Dense | Diagonal | Sparse) and each.error is None for each in maps)
        and all(bool(constant.isfinite().all()) for constant in constants)
    )


def _affine(node: Affine, sources: list[list[Line | None]]) -> list[Line | None]:
    biases = [0.0] * node.size if node.bias is None else node.bias.tolist()
    totals: list[Line | None] = [Line(Fraction(bias)) for bias in biases]
    for term, lines in zip(node.terms, sources, strict=True):
        for row, column, weight in _coefficients(term.map):
            total, line = totals[row], lines[column]
            if total is None or line is None:
                totals[row] = None
            else:
                part = line.mapped(Fraction(weight), total.offset)
                totals[row] = Line(part.offset, part.slope + total.slope)
    return totals


def _coefficients(linear: LinearMap) -> Iterator[tuple[int, int, float]]:
    if isinstance(linear, Sparse):
        rows, columns, weights = linear.rows, linear.columns, linear.weight
    elif isinstance(linear, Dense):
        matrix = torch.block_diag(*[linear.weight] * linear.repeats)
        rows, columns = matrix.nonzero().unbind(1)
        weights = matrix[rows, columns]
    else:
        rows = columns = torch.arange(len(linear.weight))
        weights = linear.weight
    return zip(rows.tolist(), columns.tolist(), weights.tolist(), strict=True)


def _product(left: Line | None, right: Line | None) -> Line | None:
    if left is None or right is None or (left.slope and right.slope):
        return None
    return left.mapped(right.offset) if left.slope else right.mapped(left.offset)
