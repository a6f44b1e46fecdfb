"""Proposals for a field with jumps, which solutions may cross or slide along.

A line through an attracting jump draws the set towards it, the faster the steeper it is. But a
window can only follow a rate of about one over its length. So its length limits the slope, and
the reference path takes the same slope through the jump, where it would otherwise chatter.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.bounds.flows.relaxed.field import Field, Layer, join
from torchnodev.bounds.flows.relaxed.proposals.reference import chords
from torchnodev.bounds.flows.relaxed.state import State, metric_of
from torchnodev.bounds.forms import forward_forms
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Affine, Elementwise, Graph

_FINER, _FEW_JUMPS = 16.0, 8
_TURN, _STEP_TURN = 3.0, 0.4  # The most that a jump's rate adds up to in a window, and in a step.
_MOST_JUMPS, _MOST_STATES = 8, 24  # For `Crossings`. More would cost more than splitting.


def can_slide(field: Field) -> bool:
    used = [function for layer in field.layers for function, _ in layer.functions]
    # A plain root can draw the set in too, if a kink brings it arguments from both sides.
    has_kink = any(function.is_piecewise_linear for function in used)
    return any(f.can_slide or (f.is_root and has_kink) for f in used)


class Sliding:
    """The field with its jumps smoothed, for a window of these steps from the centre."""

    @torch.no_grad()
    def __init__(
        self, field: Field, centre: Tensor, radii: Tensor, half: Tensor, steps: int
    ) -> None:
        self._field, self._radii = field, radii.split(field.parts, -1)[1:]
        places, feedback, sides = _feedback(field, centre, self._radii)
        rate = feedback.abs().sum(1, keepdim=True)
        attracts = feedback.diagonal(dim1=1, dim2=2)[:, None] < -1e-3 * rate
        # Any other jump gets a level line, which adds the least to the set.
        steepest = torch.zeros_like(radii)
        fastest = min(_TURN / steps, _STEP_TURN) / (2 * half)
        steepest[..., places] = (fastest / rate).where(attracts, 0.0)
        self._steepest = steepest.split(field.parts, -1)[1:]
        self.steepest = steepest.repeat(steps, 1, 1)  # For each step and reading.
        # Solutions pass a jump if its argument moves the same way on both sides.
        self._passes = (sides.prod(0) > 0).all(-1)[:, 0] & (len(places) <= _FEW_JUMPS)

    def finer(self, is_steep: Tensor) -> Tensor:
        """A crossing is soon over, unlike a slide, so it can afford shorter windows."""
        return torch.where(is_steep & self._passes, _FINER, 1.0)

    def __call__(self, states: Tensor) -> Tensor:
        blocks = [states]
        for layer, *rest in zip(self._field.layers, self._radii, self._steepest, strict=True):
            argument = layer.weights.linear(blocks) + layer.weights.bias
            blocks.append(_smoothed(layer, argument, *rest))
        return self._field.derivative.linear(blocks) + self._field.derivative.bias


def _smoothed(layer: Layer, argument: Tensor, radius: Tensor, steepest: Tensor) -> Tensor:
    values, first = layer(argument), 0
    for function, size in layer.functions:
        own = slice(first, first := first + size)
        if function.can_slide:
            middle = _middle(function, argument[..., own], radius[..., own], steepest[..., own])
            values = join([values[..., : own.start], middle, values[..., own.stop :]])
    return values


def _middle(function: ScalarFunction, z: Tensor, radius: Tensor, steepest: Tensor) -> Tensor:
    """About the middle of a jump's band over the set."""
    distance, farthest = z.abs(), z.abs() + radius
    above, below = function(farthest), function(-farthest)
    centre = (above + below) / 2
    size = (function(z) - centre).abs()
    slope = (above - (below if function.is_jump else centre)) / farthest
    line = (slope.minimum(steepest) * distance).minimum(size)
    return centre + z.sign() * line.where(steepest > 0, size * (distance > radius))


def _feedback(
    field: Field, centre: Tensor, radii: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """The readings that are jumps' arguments, and how each jump's value moves each one's rate.

    Last come the rates on both sides of each jump, which are NaN for a root.
    """
    places, units, reading, unit = list[int](), list[int](), field.states, field.states
    ends: list[list[float]] = []
    for layer in field.layers:
        for function, size in layer.functions:
            if function.can_slide or function.is_root:
                places += range(reading, reading + size)
                units += range(unit, unit + size)
                sides = function(centre.new_tensor([-1, 1])).tolist()
                ends += [sides if function.is_jump else [math.nan] * 2] * size
            reading, unit = reading + size, unit + size
        reading, unit = reading + 2 * layer.products, unit + layer.products
    # A row for each state and for each jump's value, through the layers.
    seeds = centre.new_tensor([*range(field.states), *units])[:, None]
    sizes = [field.states, *(layer.arguments - layer.products for layer in field.layers)]
    own = (seeds == torch.arange(unit, device=centre.device)).to(centre).split(sizes, 1)
    values, blocks = [centre], [own[0].expand(len(centre), -1, -1)]
    readings = blocks[:1]
    for layer, radius, added in zip(field.layers, radii, own[1:], strict=True):
        argument = layer.weights.linear(values) + layer.weights.bias
        readings.append(layer.weights.linear(blocks))
        values.append(layer(argument))
        blocks.append(layer.merge(readings[-1] * chords(layer, argument, radius)) + added)
    chosen = torch.tensor(places, device=centre.device)
    rates = field.derivative.linear(blocks)[:, field.states :]
    arguments = join(readings)[:, : field.states, chosen]
    feedback = rates @ arguments
    now = (field.derivative.linear(values) + field.derivative.bias) @ arguments
    changes = centre.new_tensor(ends).T[:, None, None] - join(values)[..., units]
    return chosen, feedback, now + changes * feedback.diagonal(dim1=1, dim2=2)[:, None]


def crossed_jumps(field: Graph, like: Tensor) -> list[int]:
    """The nodes that are worth a state in `Crossings`."""
    jumps = {
        index: node
        for index, node in enumerate(field.nodes)
        if isinstance(node, Elementwise) and node.function.is_jump
    }
    if not jumps or field.input_size > _MOST_STATES:
        return []
    forms = forward_forms(field.nodes, [0], like)
    chosen = [
        index
        for index, node in jumps.items()
        if node.source in forms and not _moves_itself(field, index, forms[node.source].centre)
    ]
    return chosen if 0 < sum(jumps[index].size for index in chosen) <= _MOST_JUMPS else []


@torch.no_grad()
def _moves_itself(field: Graph, jump: int, form: Tensor) -> bool:
    """Whether z' seems to jump too. Then y z' has noise of its own, and little is gained."""
    points = torch.arange(4 * field.input_size).to(form).cos().view(4, -1)
    nodes, size, rates = list(field.nodes), field.nodes[jump].size, []
    for values in form.new_zeros(size), torch.arange(size).to(form).cos():
        nodes[jump] = Affine(size, (), values)
        rates.append(output_value(replace(field, nodes=tuple(nodes)), points) @ form[:-1])
    return not torch.allclose(rates[0], rates[1], rtol=1e-6, atol=0, equal_nan=True)


@torch.no_grad()
def regression_gain(state: State, rows: Tensor, error: Tensor) -> Tensor:
    """The regression of the noise on its readings by the rows."""
    kept = state.kept
    covariance = state.shape + ellipsoid.around(kept, metric_of(state.hull()))
    mixed = rows.mT @ covariance
    floor = 1e-12 * (rows.abs().mT @ covariance.abs() @ rows.abs()).diagonal(dim1=1, dim2=2)
    variance = mixed @ rows + (floor + (100 * error[:, 0]).square() + 1e-200).diag_embed()
    return torch.linalg.solve_ex(variance, mixed).result.nan_to_num(0.0, 0.0, 0.0)
