"""A reference path, transition matrices near the true ones, and guesses of the readings' radii."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev as series
from torch import Tensor

from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.chebyshev import at_nodes, constant, transform
from torchnodev.bounds.flows.relaxed.field import Field, Layer, join
from torchnodev.bounds.flows.relaxed.linearisation import Transitions

_PATH_NODES = 7  # So the path has the degree 7.
_SWEEPS, _MOST_ROUNDS = 4, 10  # Picard's iteration is looked at after every few sweeps.
_PATH_TOLERANCE = 1e-3  # As a share of the set's width.


class Radii(NamedTuple):
    """About how far each reading varies over the set: (cells, 1, readings)."""

    now: Tensor
    growth: Tensor  # In a unit of time, as a share of itself.

    def ahead(self, half: Tensor, steps: int) -> Tensor:
        """In the middle of each of the next steps."""
        middles = torch.arange(1, 2 * steps, 2, device=half.device)[:, None, None, None] * half
        return (self.now * (1 + self.growth * middles).clamp(0.7, 2.5)).flatten(0, 1)

    def after(self, found: Tensor, half: Tensor) -> "Radii":
        """Past a window, given what was `found` in each of its steps."""
        steps = (len(found) + 1) // 2
        earlier = found[-1 - steps] if len(found) > 1 else self.now
        return Radii(found[-1], (1 - earlier / found[-1]) / (2 * steps * half))


def tangent(field: Field, centre: Tensor, generators: Tensor) -> tuple[Radii, Tensor]:
    """The radii of a set about a (cells, 1, states) centre, and the Jacobian there."""
    identity = torch.eye(field.states, dtype=centre.dtype, device=centre.device)
    values, columns = [centre], [identity.expand(len(centre), -1, -1)]
    radii = [generators.abs().sum(1, keepdim=True)]
    for layer in field.layers:
        argument = layer.weights.linear(values) + layer.weights.bias
        reading = layer.weights.linear(columns)
        radii.append((generators @ reading).abs().sum(1, keepdim=True))
        values.append(layer(argument))
        columns.append(layer.merge(reading * chords(layer, argument, radii[-1])))
    now = join(radii)
    return Radii(now, torch.zeros_like(now)), field.derivative.linear(columns)


def chords(layer: Layer, argument: Tensor, radius: Tensor) -> Tensor:
    """About the slope of a layer's units in each argument. A jump counts as level."""
    parts, steps = layer.split(argument), layer.split(radius + 1e-6 * argument.abs() + 1e-9)
    slopes = [
        torch.zeros_like(part)
        if function.can_slide
        else ((function(part + step) - function(part - step)) / (2 * step)).nan_to_num(0, 0, 0)
        for (function, _), part, step in zip(layer.functions, parts, steps, strict=False)
    ]
    return join(slopes + [parts[-1].roll(layer.products, -1)] * bool(layer.products))


def reference_path(
    field: Callable[[Tensor], Tensor], centre: Tensor, half: Tensor, steps: int, radii: Radii
) -> Tensor:
    """The (terms, steps · cells, 1, states) path from the centre, by collocation.

    `half` is half a step's length, with the axes (cells, 1, 1).
    """
    width = radii.now[..., : centre.shape[-1]].mean(-1, keepdim=True)
    to_nodes, to_terms = _at_path_nodes(steps, half.device), _path_terms(steps, half.device)
    slopes = field(centre).expand(steps * _PATH_NODES, -1, -1, -1)
    states, is_moving = centre, torch.ones_like(half, dtype=torch.bool)
    for _ in range(_MOST_ROUNDS):
        found = slopes
        for _ in range(_SWEEPS):
            before, states = states, torch.addcmul(centre, half, transform(to_nodes, found))
            found = field(states)
        # A cell keeps what it has once it is done, so its path is the same in any batch.
        slopes = found.where(is_moving, slopes)
        change = (states - before).abs() - 1e-15 * states.abs()
        is_moving = is_moving & (change.amax((0, 3))[..., None] > _PATH_TOLERANCE * width)
        if not is_moving.any():
            break
    path = (half * transform(to_terms, slopes)).unflatten(0, (-1, steps))
    path[0] += centre
    return path.flatten(1, 2)


def _step_integrals(steps: int) -> np.ndarray:
    """(terms, steps, steps · nodes): from the slopes at all nodes to each step's polynomial."""
    within = series.chebint(chebyshev.inverse_vandermonde(_PATH_NODES), lbnd=-1)
    integrals = np.stack([np.kron(np.eye(steps), row) for row in within])
    integrals[0] += np.kron(np.tri(steps, k=-1), within.sum(0))
    return integrals


@constant
def _path_terms(steps: int) -> np.ndarray:
    return _step_integrals(steps).reshape(-1, steps * _PATH_NODES)


@constant
def _at_path_nodes(steps: int) -> np.ndarray:
    values = chebyshev.vandermonde(_PATH_NODES, _PATH_NODES + 1)
    return np.einsum("nt,tsj->snj", values, _step_integrals(steps)).reshape(steps * _PATH_NODES, -1)


def transitions(field: Field, half: Tensor, terms: int, slopes: list[Tensor]) -> Transitions:
    """Taylor series about each step's end, from the slopes of the field's layers."""
    count, size, device = max(map(len, slopes), default=1), field.states, half.device
    identity = torch.eye(size, dtype=half.dtype, device=device)
    columns = [identity]
    for layer, slope in zip(field.layers, slopes, strict=True):
        columns.append(layer.merge(layer.weights.linear(columns) * at_nodes(slope, count)))
    jacobian = field.derivative.linear(columns).expand(count, len(half), -1, -1)
    # Both obey X' = X B in the time τ that runs from 0 at the step's end to 1 at its start.
    system = transform(_to_powers(count, device), jacobian * (2 * half))
    system = system.mT if count == 1 else torch.cat([system.mT, -system], 1)
    stacked = system.transpose(0, 1).flatten(1, 2)
    powers = [identity.expand_as(system[0]), system[0]]
    for order in range(2, terms + 1):
        latest = join(powers[: -count - 1 : -1])
        powers.append(torch.bmm(latest, stacked[:, : latest.shape[2]]) / order)
    taylor = torch.stack(powers)
    if count == 1:
        adjoint = transform(_from_powers(terms, 1, device), taylor)
        inverse = transform(_from_powers(terms, -1, device), taylor).mT
    else:
        adjoint, inverse = transform(_from_powers(terms, 1, device), taylor).chunk(2, 1)
    return Transitions(adjoint, inverse, jacobian[count // 2])


@constant
def _to_powers(count: int) -> np.ndarray:
    """From values at the nodes to the coefficients on 1, τ, τ², …"""
    return np.linalg.inv(np.vander((1 - chebyshev.nodes(count)) / 2, increasing=True))


@constant
def _from_powers(terms: int, sign: int) -> np.ndarray:
    """From `terms` + 1 coefficients on powers of ±τ to `terms` in s, exact at the step's end."""
    times = sign * (1 - chebyshev.nodes(terms + 1)) / 2
    whole = chebyshev.inverse_vandermonde(terms + 1) @ np.vander(times, increasing=True)
    whole[0] += whole[-1]
    return whole[:-1]
