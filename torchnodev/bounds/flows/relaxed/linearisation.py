"""The field about a reference path: what moves the deviation e = x − x̂ in each step of a window.

A step's time s runs over [−1, 1]. The deviation is followed as v(s) = Ψ(s) e(s), which is e itself
at the step's end. To first order v stands still: only the units' gaps, the reference's defect and
small residuals move it. Tensors have the axes (steps · cells, rows, columns), and vectors one row.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.chebyshev import Line, at_ends, norm
from torchnodev.arithmetic.rounding import Box, outward
from torchnodev.bounds.flows.relaxed.field import MOST_TERMS, Field, join
from torchnodev.bounds.flows.relaxed.layer_units import LayerUnits
from torchnodev.bounds.flows.relaxed.singular import Steepness
from torchnodev.bounds.flows.relaxed.units import Gap, join_gaps

_INVERSE_TERMS = 4  # Φ only serves the ranges, which need no more.


class Transitions(NamedTuple):
    """Polynomials with the axes (terms, steps · cells, states, states), near I at a step's end."""

    adjoint: Tensor  # Ψ(s), which takes a deviation at s to the step's end, as a column.
    inverse: Tensor  # Φ(s), which takes it back, as a row.
    jacobian: Tensor  # For the step control: in the middle of each step, transposed.


class Proposal(NamedTuple):
    """What a window is proved against. Whatever it misses is bounded, and becomes noise."""

    path: Tensor  # The reference x̂(s).
    guess: Tensor  # About the radius of each reading, for which the slopes are chosen.
    steepness: Steepness
    transitions: Callable[[list[Tensor]], Transitions]  # From the slopes of each layer.
    slope_terms: int
    has_sensitivities: bool  # Whether a gap's effect on later layers is followed with its signs.


class Disturbance(NamedTuple):
    """What holds in each step while the assumed ranges do."""

    gap: Gap
    gap_size: Tensor  # (…, units): a bound on the whole gap.
    radii: Tensor  # (…, readings): bounds on their deviations.
    direct: Tensor  # (…, readings): how far a reading's deviation is from v(s) @ `readings`(s).
    box: Tensor  # (…, states): all that moves v beside the gaps and the defect, integrated.
    residual: Tensor  # The part of the box that is due to the polynomials' being cut short.
    avoidable: Tensor  # The part of `direct` that shorter steps would remove.
    largest: Tensor  # (…, 1): a bound on every magnitude that an underflow could be multiplied by.


class Linearisation:
    def __init__(
        self, field: Field, centre: Tensor, half: Tensor, proposal: Proposal, is_curved: bool
    ) -> None:
        """`centre` is the (cells, 1, states) point that deviations are from at the window's start.

        `half` is half of each step's length.
        """
        self.field, self.path, self._half = field, proposal.path, half
        derivative = self._follow(proposal, is_curved)
        slopes = [units.slope for units in self._units]
        adjoint, inverse, self.jacobian = proposal.transitions(slopes)
        assert len(adjoint) + max(map(len, [self.path, *slopes])) - 1 <= MOST_TERMS
        self.inverse = inverse[:_INVERSE_TERMS]
        self._adjoint_size = norm(adjoint).mT
        start, end = at_ends(adjoint)
        self.step = start.mT  # A deviation at the step's start, times this, is v(−1).
        self._read_forwards(adjoint)
        self._sensitivities = self._layer_sensitivities() if proposal.has_sensitivities else None
        self._read_backwards(adjoint, end)
        self._measure_defect(centre, derivative, adjoint)

    def _follow(self, proposal: Proposal, is_curved: bool) -> Tensor:
        """The reference through the layers, and the derivative that comes out."""
        field, values, sizes = self.field, [self.path], [norm(self.path)]
        self._units, self._slope_sizes, self._errors = [], [], []
        self._farthest: list[Tensor | None] = []
        guesses, terms = proposal.guess.split(field.parts, -1), proposal.slope_terms
        steep = proposal.steepness.split(field.parts)
        for place, layer in enumerate(field.layers, 1):
            argument = layer.weights.polynomial(values)
            units = LayerUnits(layer, argument, guesses[place], terms, is_curved, steep[place])
            self._units.append(units)
            self._farthest.append(layer.ranges and _farthest(argument, layer.ranges))
            self._slope_sizes.append(norm(units.slope))
            self._errors.append(layer.weights.error(sizes))
            values.append(units.value)
            sizes.append(norm(units.value))
        self._path_size, self._value_sizes = sizes[0], join(sizes)
        self._derivative_error = field.derivative.error(sizes)
        return field.derivative.polynomial(values)

    def _read_forwards(self, adjoint: Tensor) -> None:
        """Each reading's deviation as a polynomial times v, starting from e ≈ v Φ."""
        terms, blocks, readings = len(self.inverse), [self.inverse], [self.inverse]
        self._forward_tails: list[Tensor | None] = []
        for place, (layer, units) in enumerate(zip(self.field.layers, self._units, strict=True), 1):
            readings.append(layer.weights.linear(blocks))
            whole = readings[-1]  # If no layer reads this block, anything can stand in for it.
            if place in self.field.inner:
                whole = layer.merge(chebyshev.product(units.slope, whole))
            blocks.append(whole[:terms])
            self._forward_tails.append(norm(whole[terms:]) if len(whole) > terms else None)
        self.readings = self.as_line(join(readings))
        round_trip = chebyshev.product(adjoint.mT, self.inverse, torch.matmul)
        round_trip[0].diagonal(dim1=1, dim2=2).sub_(1)
        self._mismatch, self._inverse_size = norm(round_trip), norm(self.inverse)

    def _layer_sensitivities(self) -> list[Tensor]:
        """For each layer, how far a change of the state or of a unit moves its arguments.

        It follows the slopes' constant terms with their signs, as a box would wrap in each layer.
        """
        field, like = self.field, self.path
        identity = torch.eye(field.states + field.units, dtype=like.dtype, device=like.device)
        own = identity.split([field.states, *(u.value.shape[-1] for u in self._units)], 1)
        blocks, sensitivities, rows = [own[0]], [], field.states
        for layer, units, added in zip(field.layers, self._units, own[1:], strict=True):
            arguments = layer.weights.linear(blocks)
            sensitivities.append(arguments[..., :rows, :].abs())
            blocks.append(layer.merge(arguments * units.slope[0]) + added)
            rows += added.shape[1]
        return sensitivities

    def _read_backwards(self, adjoint: Tensor, end: Tensor) -> None:
        """How each unit's output moves v, and what is left of the deviation's own effect on it."""
        field, terms = self.field, len(adjoint)
        rows = {0: chebyshev.derivative(adjoint)}
        field.derivative.add_transposed(adjoint * self._half, rows)
        tails = []
        for place in range(len(field.layers), 0, -1):
            layer, units = field.layers[place - 1], self._units[place - 1]
            whole = chebyshev.product(units.slope, layer.repeat(rows[place]))
            tails.append(norm(whole[terms:]))
            layer.weights.add_transposed(whole[:terms], rows)
        identity = torch.eye(field.states, dtype=end.dtype, device=end.device)
        own = torch.add((end - identity).abs(), norm(rows[0]), alpha=2)
        self._residuals = join([own, *(2 * tail for tail in reversed(tails))]).mT
        blocks = [rows[place] for place in range(1, len(rows))]
        influence = join(blocks or [adjoint[..., :0]]).mT
        self.influence = self.as_line(influence)
        # The integral of the line's magnitude is at most this.
        self.influence_size = norm(self.influence.ends)

    def _measure_defect(self, centre: Tensor, derivative: Tensor, adjoint: Tensor) -> None:
        """The reference misses its equation by a known polynomial, which moves the centre of v."""
        path = self.path
        defect = derivative * self._half - chebyshev.derivative(path)
        moving = chebyshev.product(defect, adjoint.mT, torch.matmul)
        self.drift, self.drift_unevenness = chebyshev.integral(moving), norm(moving[1:])
        start, end = at_ends(path)
        self.end = end[-len(centre) :]
        before = torch.cat([centre, end[: -len(centre)]])
        self.end_error = self._path_size * chebyshev.end_rounding(len(path))
        earlier = torch.cat([torch.zeros_like(centre), self.end_error[: -len(centre)]])
        # A step starts where the one before it ended, but for this.
        jump = (start - before).abs() + self.end_error + earlier
        error = self._derivative_error * self._half + chebyshev.derivative_error(path)
        self._reference_error = jump + 2 * (error + self.field.rounding * norm(defect))

    def is_steep(self) -> Tensor:
        """Whether each step is expected to meet a jump, or a root at 0."""
        found = [each for units in self._units for each in units.steep]
        return join(found or [self._half < 0]).any(-1)[:, 0]

    def as_line(self, polynomial: Tensor) -> Line:
        """Its rest has room for the rounding of all products with the line."""
        ends, rest = Line.of(polynomial)
        return Line(ends, torch.add(rest, norm(ends), alpha=self.field.rounding))

    def disturbance(self, ranges: Tensor) -> Disturbance:
        """`ranges` bounds |e|, and then |v @ readings| for each argument."""
        field, rounding = self.field, self.field.rounding
        state, *arguments = ranges.split(field.parts, -1)
        v_size = state @ self._adjoint_size
        # Each block has three bounds: on its deviation less v times its polynomial, on every term
        # of either (to which rounding is relative), and on the first one's avoidable part.
        size = torch.baddbmm(state, v_size, self._inverse_size)
        direct = [torch.baddbmm(size * rounding, state, self._mismatch)]
        blocks, radii = [torch.cat([direct[0], size, direct[0]], 1)], [state]
        gaps, gap_sizes, errors = [], [], []
        avoidable, changes = [direct[0]], [direct[0]]
        first = 0
        for place, layer in enumerate(field.layers):
            own, size, reducible = layer.weights.magnitude(blocks).chunk(3, 1)
            if self._sensitivities is not None and place > 1:
                own = own.minimum(join(changes) @ self._sensitivities[place])
                reducible = reducible.minimum(own)
            avoidable.append(reducible)
            error = outward(torch.add(self._errors[place], size, alpha=rounding))
            direct.append(own + error)
            radius, farthest = outward(arguments[place] + direct[-1]), self._farthest[place]
            # The residuals meet the deviation before its rounding, which `radius` holds already.
            radii.append(radius if farthest is None else radius.minimum(outward(farthest + error)))
            gap = self._units[place].gap(radii[-1])
            units = slice(first, first := first + gap.remainder.shape[-1])
            span = radii[-1].square() if not layer.products else _spans(radii[-1], layer.products)
            span = span * (1 - field.is_square[units] / 2)
            gap_size = torch.addcmul(norm(gap.offset) + gap.remainder, norm(gap.curvature), span)
            carried = layer.merge(
                torch.cat([direct[-1], size + error, reducible, error], 1)
                * self._slope_sizes[place]
            )
            block = carried[:, :3] + torch.cat([gap_size, gap_size, gap.truncation + gap.sweep], 1)
            tail = self._forward_tails[place]
            cut = 0.0 if tail is None else v_size @ tail
            blocks.append(block + cut)
            if self._sensitivities is not None:
                varying = layer.merge(norm(self._units[place].slope[1:]) * direct[-1])
                changes.append(varying + carried[:, 3:] + gap_size + cut)
            gaps.append(gap)
            gap_sizes.append(gap_size)
            errors.append(carried[:, 3:])
        nothing = state[..., :0]
        gap_size, error = join(gap_sizes or [nothing]), outward(join(errors or [nothing]))
        speed = field.derivative.magnitude(blocks)[:, 1:2] * self._half
        radius = join(radii)
        residual = radius @ self._residuals
        box = torch.baddbmm(residual, gap_size + error, self.influence.rest, alpha=2)
        box = torch.baddbmm(box, error, self.influence_size)
        rate_error = torch.add(self._reference_error, state + speed, alpha=rounding)
        box = outward(torch.baddbmm(box, rate_error, self._adjoint_size))
        sizes = self._value_sizes, join(blocks)[:, 1:2], speed, self._adjoint_size.amax(1, True)
        largest = join(sizes).amax(-1, keepdim=True)
        two = nothing.expand(2, -1, -1, -1)
        gap = join_gaps(gaps or [Gap(two, two, nothing, nothing, nothing)])
        return Disturbance(
            gap, gap_size, radius, join(direct), box, residual, join(avoidable), largest
        )


def _farthest(argument: Tensor, ranges: Box) -> Tensor:
    """How far a value within the ranges can be from the reference's argument."""
    lower, upper = ((end - argument[0]).abs() for end in ranges)
    return outward(lower.maximum(upper) + norm(argument[1:]))


def _spans(radii: Tensor, products: int) -> Tensor:
    """The bounds on |d₁ d₂| for a layer's units."""
    single, left, right = radii.tensor_split([-2 * products, -products], -1)
    return join([single.square(), left * right])
