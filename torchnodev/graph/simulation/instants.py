"""The instant at which simulated flows decide a clause. Nothing here is a bound.

Cubics through the solver's steps only say where to look. The state there is solved for.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate, groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Flow, Graph, Watch

_GRID = 17  # Points in a step, and in each closer look. The next look is 8 times as close.
_LOOKS = 10
_CANDIDATES = 8  # The steps that get a closer look, for each point.
_CHUNK = 2**21  # Entries of the grid that are held at once.


class Track(NamedTuple):
    """A flow's (steps + 1, points, size) states at the solver's steps. `times` ascend from 0."""

    flow: Flow
    times: Tensor
    states: Tensor


class Instant(NamedTuple):
    """For each point, a clause's margin, its global time and the ODE's state then.

    The margin is the least over time, or for an eventual clause the greatest.
    """

    margin: Tensor
    time: Tensor
    state: Tensor


# Carries each of some states along a field for its own time.
Advance = Callable[[Graph, Tensor, Tensor], Tensor]


def resolution(time: float) -> float:
    """Times of a flow that are so close to this one stand for the same instant."""
    return abs(time) * 2.0**-50 + 2.0**-200


def clause_margins(watch: Watch, states: Tensor) -> Tensor:
    """(..., clauses) margins at (..., size) states."""
    return watch.combine(rows_at(watch, states))


def rows_at(watch: Watch, states: Tensor) -> Tensor:
    """The watch's (..., rows) values at (..., size) states."""
    return _rows(watch, _project(watch, states))


def worst_instant(tracks: list[Track], clause: int, advance: Advance) -> Instant | None:
    """The decisive instant in the flows in which the clause is active, if there are any."""
    tracks = [track for track in tracks if track.flow.watch and track.flow.watch.active[clause]]
    if not tracks:
        return None
    watch = tracks[0].flow.watch
    assert watch is not None

    sign = -1 if watch.eventual[clause] else 1

    def margin(readings: Tensor) -> Tensor:
        return sign * watch.combine(_rows(watch, readings))[..., clause]

    with torch.no_grad():
        runs = groupby(tracks, key=lambda track: track.flow.field)
        cubics = torch.cat([_cubics(watch, field, list(run)) for field, run in runs], 1)
        steps, shares = _lowest(cubics, margin)
        points = torch.arange(len(steps), device=steps.device)
        _, c1, c2, c3 = cubics[:, steps, points]
        speeds = c1 + shares[:, None] * (2 * c2 + 3 * shares[:, None] * c3)

    counts = steps.new_tensor([len(track.times) - 1 for track in tracks])
    firsts = counts.cumsum(0) - counts
    owners = torch.bucketize(steps, firsts, right=True) - 1
    times, states = torch.zeros_like(shares), shares.new_zeros(len(steps), watch.weight.shape[1])
    # Flows that share a field, as a loop's periods do, are carried on in one batch.
    parts = defaultdict[Graph, list[tuple[Tensor, Tensor, Tensor]]](list)
    for owner in owners.unique().tolist():
        (flow, marks, path), own = tracks[owner], points[owners == owner]
        assert flow.watch is not None
        step = steps[own] - firsts[owner]
        lapse = shares[own] * marks.diff()[step]
        # A flow cannot have the length 0, so this one stands for an instant at a window's end.
        if flow.end - flow.start <= 4 * resolution(flow.start):
            lapse = torch.zeros_like(lapse)
        parts[flow.field].append((own, path[step, own], lapse))
        times[own] = flow.watch.shift + flow.start + marks[step] + lapse
    for field, pieces in parts.items():
        own, start, lapse = map(torch.cat, zip(*pieces, strict=True))
        states = states.index_copy(0, own, advance(field, start, lapse)[:, : states.shape[1]])
    return Instant(sign * _following_kinks(margin, _project(watch, states), speeds), times, states)


def _project(watch: Watch, states: Tensor) -> Tensor:
    """The readings, which are linear in the state: the linear rows', and the function's input."""
    own = states[..., : watch.weight.shape[1]]
    linear = own @ watch.weight.T
    return linear if watch.function is None else torch.cat([linear, own], -1)


def _rows(watch: Watch, readings: Tensor) -> Tensor:
    if watch.function is None:
        return readings + watch.bias
    linear, states = readings.tensor_split([len(watch.bias)], -1)
    values = output_value(watch.function, states.reshape(-1, states.shape[-1]))
    return torch.cat([linear + watch.bias, values.reshape(*states.shape[:-1], -1)], -1)


def _cubics(watch: Watch, field: Graph, tracks: list[Track]) -> Tensor:
    """The (4, steps, points, rows) Hermite coefficients of each reading in its step's share."""
    states = torch.cat([track.states for track in tracks])
    parts = states.flatten(0, 1).split(max(1, _CHUNK // field.entries))
    slopes = torch.cat([output_value(field, part) for part in parts]).reshape(states.shape)
    rows, slopes = _project(watch, states), _project(watch, slopes)
    lengths = torch.cat([track.times for track in tracks]).diff()
    is_step = torch.ones_like(lengths, dtype=torch.bool)
    # From one track's end to the next one's start is no step.
    is_step[[end - 1 for end in accumulate(len(track.times) for track in tracks[:-1])]] = False
    (steps,), lengths = is_step.nonzero(as_tuple=True), lengths[is_step, None, None]
    rise = rows[steps + 1] - rows[steps]
    first, last = lengths * slopes[steps], lengths * slopes[steps + 1]
    return torch.stack([rows[steps], first, 3 * rise - 2 * first - last, first + last - 2 * rise])


def _lowest(cubics: Tensor, margin: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """For each point, the step with the least margin and the share of it that has passed then."""

    def on_grid(cubics: Tensor, shares: Tensor) -> Tensor:
        (c0, c1, c2, c3), share = cubics, shares[..., None]
        return margin(c0 + share * (c1 + share * (c2 + share * c3))).nan_to_num(1e300, 1e300)

    grid = torch.linspace(0, 1, _GRID, dtype=cubics.dtype, device=cubics.device)[:, None, None]
    hopes = []
    for part in cubics.split(max(1, _CHUNK // (_GRID * cubics[0, 0].numel())), 1):
        values = on_grid(part, grid)
        # Between two points of the grid, a margin may dip by about as much as it changes.
        hopes.append((values[:-1].minimum(values[1:]) - values.diff(dim=0).abs()).amin(0))
    steps = torch.cat(hopes).argsort(dim=0, stable=True)[:_CANDIDATES]
    points = torch.arange(steps.shape[1], device=steps.device)
    cubics = cubics[:, steps, points]
    lower, upper = grid.new_zeros(steps.shape), grid.new_ones(steps.shape)
    for _ in range(_LOOKS):
        trials = torch.lerp(lower, upper, grid)
        least, place = on_grid(cubics, trials).min(0)
        shares, spacing = trials.gather(0, place[None])[0], (upper - lower) / (_GRID - 1)
        lower, upper = (shares - spacing).clamp(min=0), (shares + spacing).clamp(max=1)
    best = least.argmin(0)
    return steps[best, points], shares[best, points]


def _following_kinks(margin: Callable[[Tensor], Tensor], rows: Tensor, speeds: Tensor) -> Tensor:
    """The margin, with the gradient of its least value over time.

    Beside the corner of a box, the least is where a falling row meets a rising one. That instant
    moves with the input, so each row's gradient counts in proportion to the other's speed.
    """
    value = margin(rows)
    if not value.requires_grad:
        return value
    nudge = 1e-3 * speeds.nan_to_num(0, 0, 0)
    before, after = margin(rows - nudge), margin(rows + nudge)
    fall = (margin(rows - 2 * nudge) - before).detach()
    rise = (margin(rows + 2 * nudge) - after).detach()
    is_kink = (fall > 0) & (rise > 0)
    blend = torch.lerp(before, after, (fall / (fall + rise)).where(is_kink, 0))
    return torch.where(is_kink, value.detach() + (blend - blend.detach()), value)
