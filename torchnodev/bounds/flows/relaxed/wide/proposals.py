"""The choices of a wide flow. A poor one costs width or time, never soundness."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.bounds.flows.relaxed.proposals.control import Review
from torchnodev.bounds.flows.relaxed.proposals.reference import Radii, reference_path
from torchnodev.bounds.flows.relaxed.ticks import TICKS
from torchnodev.bounds.flows.relaxed.wide.field import WideField
from torchnodev.bounds.flows.relaxed.wide.noise import Noise
from torchnodev.bounds.flows.relaxed.wide.reduction import Merges
from torchnodev.bounds.flows.relaxed.wide.series import radii_of
from torchnodev.bounds.flows.relaxed.wide.step import Step, Truncation, WideSet, axis_weights
from torchnodev.bounds.flows.relaxed.wide.tangent import Tangent
from torchnodev.deadline import Deadline
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Graph

_WORK = 1.5e11  # The operations that a wide flow may spend on short steps, at an effort of 1.
_PASSES, _INFLATION = 4, 1.3
_RANGE_SHARE = 0.03  # What the last term of a series may always add to the ranges.
# What the series' last terms may leave as noise: a share of the set's width over the horizon, and
# a share of the other noise.
_WIDTH_SHARE, _NOISE_SHARE = 0.01, 0.1
_LOSS = 2.0  # About how much wider a column reads once it is in the ellipsoid.


class WidePlan(NamedTuple):
    finest: int  # Steps over the horizon. Only a sweep near the set's width gets shorter ones.
    sweep_share: float  # Of the set's width over the horizon, that is worth no shorter steps.
    kept: int  # The generators of noise that stay out of the ellipsoid.

    @classmethod
    def of(cls, field: WideField, symbols: int, effort: float) -> "WidePlan":
        affordable = _affordable_steps(field, symbols)
        finest = max(int(min(max(affordable, 24), 64) * effort), 1)
        kept = int(min(max(field.states, 256), 512) * max(effort, 0.75))
        return cls(finest, min(max(0.01, 0.4 / affordable), 0.5) / max(effort, 1), kept)


def efforts(field: Graph, symbols: int) -> tuple[float, ...]:
    """What a search spends on a wide flow, in turn. The costliest gets no rough try first."""
    return (0.35, 1.0, 2.4)[_affordable_steps(WideField(field, None), symbols) < 4 :]


def _affordable_steps(field: WideField, symbols: int) -> float:
    """A step takes about three passes, each over the symbols and four columns a state."""
    return _WORK / (3 * (symbols + 4 * field.states) * field.work)


class Hints(NamedTuple):
    """What the step before suggests."""

    added: Tensor  # To the readings' ranges by the fresh noise and the rest.
    norm: float  # Of the tangent, times the step's length.
    tolerance: float  # The share of the set's width that the series' last terms may leave as noise.

    def negligible(self, width: Tensor, order: int, share: float) -> Callable[[Tensor, int], bool]:
        """The test of whether a series may end at a term of some degree."""
        scale = axis_weights(width) * width.mean().detach()
        room = max(_RANGE_SHARE, float(self.added[: len(width)].mean() / width.mean().detach()))

        def is_negligible(term: Tensor, degree: int) -> bool:
            ball = share * float((radii_of(term.detach(), order) / scale).norm())
            return not (ball > room or ball * self.norm / (degree + 1) > self.tolerance)

        return is_negligible


class Proposer:
    """Proposes each step of one cell from the step before, in a `portion` of the horizon."""

    @torch.no_grad()
    def __init__(self, field: WideField, start: WideSet, portion: float) -> None:
        """The first radii come from the tangent at the centre."""
        self._field, self._portion = field, portion
        path = torch.stack([start.centre, start.centre * 0])
        forward = Tangent(field, path, path.new_zeros(field.readings)).forward
        now = forward(torch.cat([start.symbols, start.noise.kept], 1)).reading
        now = (now + forward(start.noise.factor, order=2).reading)[None, None]
        self._radii = Radii(now, torch.zeros_like(now))
        self._hints = Hints(0.05 * now[0, 0], 0.5, 0.0)

    def path_and_guess(self, centre: Tensor, half: Tensor) -> tuple[Tensor, Tensor]:
        path = reference_path(self._evaluate, centre[None, None], half, 1, self._radii)
        return path[:, 0, 0], self._radii.ahead(half, 1)[0, 0]

    def _evaluate(self, states: Tensor) -> Tensor:
        return output_value(self._field.graph, states.flatten(0, -2)).view_as(states)

    def truncation(self, length: Tensor) -> Truncation:
        tolerance = self._hints.tolerance + _WIDTH_SHARE * self._portion * int(length) / TICKS
        return self._hints._replace(tolerance=tolerance).negligible

    def search_ranges(self, step: Step, deadline: Deadline) -> None:
        """Have the step check wider and wider ranges, until they hold or there is no hope."""
        assumed = self._widened(self._hints.added, step.known)
        for _ in range(_PASSES):
            deadline.check()
            step.check(assumed)
            if step.is_closed or not step.is_bounded:
                break
            assumed = self._widened(step.added, step.known).maximum(assumed)
        # One more pass costs little if the gaps have few columns.
        if step.is_closed and 3 * step.forcing.columns.shape[1] < step.zonotope.terms[0].shape[1]:
            step.narrow()

    def _widened(self, added: Tensor, known: Tensor) -> Tensor:
        parts = [added[place] for place in self._field.places.values()]
        if 0 not in self._field.arguments:  # Then the state's own range meets only rounding.
            parts[0] = parts[0] + 2 * parts[0].mean()
        wider = torch.cat([part + 0.2 * part.mean() for part in parts])
        return (_INFLATION * wider + 0.003 * known).detach()

    def learn(self, step: Step, found: Review, half: Tensor) -> None:
        """From a step that was taken."""
        norm = float(step.unit_ball[1].detach())
        self._hints = Hints(step.added.detach(), norm, _NOISE_SHARE * float(found.gaps))
        self._radii = self._radii.after(step.forcing.radii[None, None, None], half)


@torch.no_grad()
def review(step: Step) -> Review:
    states, count = step.field.states, step.forcing.columns.shape[1]
    hull = step.hull
    scale = 1 / (states * (hull + 0.01 * hull.mean()))
    shares = scale @ step.fresh.terms[0].abs()
    truncation, sweep = step.forcing.kinds.clamp(max=1) @ shares[:count]
    noise = shares.sum() + scale @ step.box
    inherent = (noise - truncation - sweep).maximum(0.01 * noise)
    floor = 1e-7 * step.centre.abs().sum()
    noise_ratio = hull.sum() / (step.start.symbols.abs().sum() + floor)
    rate = step.unit_ball[1] / step.length
    parts = truncation, sweep, inherent, noise, noise_ratio, rate, hull.sum() > floor
    return Review(*(part[None] for part in parts))


@torch.no_grad()
def blame_of(inputs: Tensor, carried: Tensor, noises: list[Noise | None]) -> Tensor:
    """Each input's share in the noise, from the generators at the start and at the end."""
    sizes = inputs.abs().sum(2)
    loss = carried.new_tensor([0 if noise is None else noise.hull().sum() for noise in noises])
    loss = loss / (loss + carried.abs().sum((1, 2)))
    return (sizes * (loss / sizes.sum(1))[:, None]).nan_to_num(0.0)


@torch.no_grad()
def merges(count: int, columns: Tensor, metric: Tensor) -> Merges | None:
    """A choice that leaves about `count` columns, or None if there are no more than that."""
    if columns.shape[1] <= count:
        return None
    lengths, order = (metric @ columns.square()).sqrt().sort(descending=True)
    order = order[: 2 * count]
    lengths = lengths[: len(order)] + 1e-300
    directions = (columns.index_select(1, order) * metric.sqrt()[:, None] / lengths).float()
    cosines = (directions.T @ directions).tril_(-1)  # With each longer column.
    targets = cosines.abs().argmax(1) if count else order
    cosine = cosines.gather(1, targets[:, None])[:, 0].to(lengths).nan_to_num(0.0)
    loss = cosine.abs() + _LOSS * (1 - cosine.square()).relu().sqrt()
    leaves = torch.zeros_like(order, dtype=torch.bool)
    leaves[((loss.clamp(max=_LOSS) - 1) * lengths).argsort()[: len(order) - count]] = True
    joins = leaves & (loss < _LOSS)
    leaves[targets[joins]] = False
    joins, places = joins & leaves, (~leaves).cumsum(0) - 1
    shares = (cosine * lengths / lengths[targets])[joins]
    return Merges(order[~leaves], order[joins], places[targets[joins]], shares)
