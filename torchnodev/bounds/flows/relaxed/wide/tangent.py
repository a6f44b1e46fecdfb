"""A field along one step's reference path, as linear maps from node to node.

Each node's deviation from the reference is the sum of its maps of earlier nodes' deviations, plus
a unit's gap and rounding. A unit's slope is a line in time: that of the step's middle, less its
`tilt` at the start and plus its tilt at the end.
"""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.chebyshev import norm
from torchnodev.arithmetic.linear import Diagonal
from torchnodev.arithmetic.rounding import exact, gamma, outward
from torchnodev.bounds.affine import ball_image
from torchnodev.bounds.flows.relaxed.field import SQUARE
from torchnodev.bounds.flows.relaxed.layer_units import function_units
from torchnodev.bounds.flows.relaxed.singular import Steepness
from torchnodev.bounds.flows.relaxed.units import Gap, Products, Units
from torchnodev.bounds.flows.relaxed.wide.field import WideField
from torchnodev.bounds.known_ranges import argument_limits
from torchnodev.graph.nodes import Affine, Elementwise, Node, Term

Maps = dict[int, list[Term]]  # For each node.


class Image(NamedTuple):
    """What a pass makes of some columns."""

    derivative: Tensor
    reading: Tensor


class Ends(NamedTuple):
    """The passes of G at the step's start, and of G + h J G at its end."""

    start: Image
    end: Image
    change: Tensor  # The reading of the difference between the two.


class Tangent:
    """A pass reads the readings' radii, over all combinations of the columns of a norm up to 1."""

    def __init__(self, field: WideField, path: Tensor, guess: Tensor) -> None:
        """`path` has the axes (terms, states), and `guess` is about each reading's radius."""
        self.field, self.middle = field, dict(field.maps)
        self.ends, self.tilts = (dict(field.maps), dict(field.maps)), Maps()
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
            units = Products(argument, 2, factors[0] == factors[1])
        else:
            assert isinstance(node, Elementwise)
            radius = guess[self.field.places[node.source]][None, None]
            limits = argument_limits([node], guess)
            units = function_units(node.function, argument, radius, 2, False, limits, Steepness())
        self._units[index] = units
        self.values.append(units.value[:, 0, 0])
        slopes = units.slope.view(len(units.slope), len(factors), -1)
        sizes = norm(slopes) * norm(argument).view(len(factors), -1)
        # A line's value has two roundings: in slope · argument, and in adding its offset.
        self.errors[index] = sizes.sum(0) * gamma(2)

        def terms(own: Tensor) -> list[Term]:
            # The two slopes of a square are the same, so their sum is exact.
            own = own.sum(0, keepdim=True) if len(node.sources) == 1 else own
            return list(map(Term, node.sources, map(Diagonal, own)))

        self.middle[index] = self.ends[0][index] = self.ends[1][index] = terms(slopes[0])
        if len(slopes) > 1:
            self.ends[0][index] = terms(slopes[0] - slopes[1])
            self.ends[1][index] = terms(slopes[0] + slopes[1])
            self.tilts[index] = terms(slopes[1].abs())

    def gap(self, index: int, radii: Tensor) -> Gap:
        """A node's gap while the readings keep to their `radii`. Its curvature is noise here."""
        factors = _factors(self.field.nodes[index])
        own = [radii[self.field.places[source]] for source in factors]
        gap = self._units[index].gap(torch.cat(own)[None, None])
        offset, curvature, remainder, truncation, sweep = (part[..., 0, 0, :] for part in gap)
        span = own[0] * own[-1] / (2 if factors[0] == factors[-1] else 1)
        remainder = outward(remainder + norm(curvature) * span + self.errors[index])
        return Gap(offset, torch.zeros_like(offset), remainder, truncation, sweep)

    def forward(self, columns: Tensor, order: int = 1, first: int = 0) -> Image:
        """Deviations of the node `first` through all later nodes, with the middle's slopes."""
        images = []
        for chunk in columns.split(self.field.chunk, 1):
            derivative, readings = self._pass(chunk, self.middle, first)
            images.append(Image(derivative, self._powers(readings, order)))
        return _joined(images, order)

    def forward_ends(self, columns: Tensor, length: Tensor, order: int = 1) -> Ends:
        starts, ends, change = [], [], columns.new_zeros(self.field.readings)
        for chunk in columns.split(self.field.chunk, 1):
            derivative, before = self._pass(chunk, self.ends[0], 0)
            starts.append(Image(derivative, self._powers(before, order)))
            derivative, after = self._pass(chunk + derivative * length, self.ends[1], 0)
            ends.append(Image(derivative, self._powers(after, order)))
            tilted = {s for terms in self.tilts.values() for s, _ in terms if s in after}
            change = change + self._powers({i: after[i] - before[i] for i in tilted}, order)
        return Ends(_joined(starts, order), _joined(ends, order), _root(change, order))

    def _pass(self, columns: Tensor, maps: Maps, first: int) -> tuple[Tensor, dict[int, Tensor]]:
        """The derivative, and those readings that the columns reach."""
        field, values = self.field, {first: columns.contiguous()}
        for index in range(first + 1, len(field.nodes)):
            terms = [term for term in maps[index] if term.source in values]
            if parts := [linear.on_columns(values[source]) for source, linear in terms]:
                values[index] = sum(parts[1:], parts[0])
            for source in {term.source for term in terms} - {*field.places, field.graph.output}:
                if field.last_reader[source] == index:
                    del values[source]
        derivative = values.get(field.graph.output)
        if derivative is None:
            derivative = columns.new_zeros(field.states, columns.shape[1])
        return derivative, {index: values[index] for index in field.places if index in values}

    def _powers(self, readings: dict[int, Tensor], order: int) -> Tensor:
        """For all readings, the sum over the columns of their magnitudes to this power."""
        total = self.values[0].new_zeros(self.field.readings)
        for index, value in readings.items():
            total[self.field.places[index]] = (value.abs() if order == 1 else value**2).sum(1)
        return total


def _joined(images: list[Image], order: int) -> Image:
    derivatives, readings = zip(*images, strict=True)
    return Image(torch.cat(derivatives, 1), _root(sum(readings[1:], readings[0]), order))


def _root(powers: Tensor, order: int) -> Tensor:
    return outward(outward(powers) ** (1 / order))


def _factors(node: Node) -> tuple[int, ...]:
    """A unit's arguments: two for a product or a square, and otherwise one."""
    is_square = isinstance(node, Elementwise) and node.function == SQUARE
    return node.sources * 2 if is_square else node.sources


class Adjoint:
    """The transpose of a step's tangent. A pass reads, for each column, the noise that it meets.

    `noise` bounds each unit's gap, and `tilted` its tilt times its arguments' deviations.
    """

    def __init__(
        self, tangent: Tangent, noise: dict[int, Tensor], tilted: dict[int, Tensor]
    ) -> None:
        self._field, self._noise, self._tilted = tangent.field, noise, tilted
        self._middle, *self._ends = (
            self._field.transposed | {unit: maps[unit] for unit in self._field.units}
            for maps in (tangent.middle, *tangent.ends)
        )

    def backward(self, columns: Tensor) -> Image:
        """Columns that read the derivative, as columns that read the state."""
        images = []
        for chunk in columns.split(self._field.chunk, 1):
            image, units = self._pass(chunk, self._middle)
            images.append(image._replace(reading=image.reading + _weighted(self._tilted, units)))
        return _side_by_side(images)

    def backward_ends(self, columns: Tensor, length: Tensor) -> Ends:
        """Time runs backwards, so the first pass is at the step's end."""
        starts, ends, changes = [], [], []
        for chunk in columns.split(self._field.chunk, 1):
            start, before = self._pass(chunk, self._ends[1])
            end, after = self._pass(chunk + start.derivative * length, self._ends[0])
            starts.append(start)
            ends.append(end)
            change = _weighted(
                self._tilted, {i: after[i] - before[i] for i in after if i in self._tilted}
            )
            changes.append(torch.zeros_like(end.reading) + change)
        return Ends(_side_by_side(starts), _side_by_side(ends), torch.cat(changes))

    def _pass(self, columns: Tensor, maps: Maps) -> tuple[Image, dict[int, Tensor]]:
        """It also gives the columns that read each unit."""
        output, units = self._field.graph.output, {}
        pending = defaultdict[int, list[Tensor]](list, {output: [columns.contiguous()]})
        for index in range(output, 0, -1):
            if parts := pending.pop(index, []):
                value = sum(parts[1:], parts[0])
                if index in self._noise:
                    units[index] = value
                for source, linear in maps[index]:
                    pending[source].append(linear.on_columns(value))
        noise = columns.new_zeros(columns.shape[1]) + _weighted(self._noise, units)
        return Image(sum(pending[0], torch.zeros_like(columns)), noise), units


def _weighted(bounds: dict[int, Tensor], units: dict[int, Tensor]) -> Tensor | int:
    return sum(bounds[index] @ columns.abs() for index, columns in units.items() if index in bounds)


def _side_by_side(images: list[Image]) -> Image:
    derivatives, readings = zip(*images, strict=True)
    return Image(torch.cat(derivatives, 1), torch.cat(readings))
