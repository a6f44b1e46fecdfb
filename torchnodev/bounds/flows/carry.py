"""The linear part of a sweep: a set through each step's matrix, and its extent at every step.

The sums are formed in one of two orders. A small batch pays for each operation, so it reads
all steps at once. A large one pays for memory, so it goes step by step and stays in the cache.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_SMALL_STEP = 2**12  # Up to this many entries in a step, Python's overhead is the larger cost.


class Carried(NamedTuple):
    """The rows are the readings, then x̃. Rounding is left to the caller."""

    # (2, steps · cells, rows, 1): at each step's start, and at its end without its own d.
    centres: Tensor
    radii: Tensor
    slopes: Tensor  # (steps, cells, readings, inputs): on the first symbols, at each step's start.
    end: Tensor


def carry(
    start: Tensor, matrices: Tensor, readings: Tensor, disturbance: Tensor, inputs: int
) -> Carried:
    """`start` is (cells, size, columns), and `disturbance` the (steps, cells, states) bounds on d.

    The first axis of `matrices` and of `readings` runs over steps and cells.
    """
    states = disturbance.shape[2]
    # Each column's radius: none for the centre, 1 for a symbol, then each step's d.
    weights = pad(disturbance.transpose(0, 1).flatten(1), (start.shape[2], 0), value=1.0)
    weights[:, 0] = 0
    is_small = weights.numel() * (readings.shape[1] + states) <= _SMALL_STEP
    order = _all_at_once if is_small else _step_by_step
    return order(start, matrices, readings, weights[:, None], inputs)


def _all_at_once(
    start: Tensor, matrices: Tensor, readings: Tensor, weights: Tensor, inputs: int
) -> Carried:
    (cells, width, known), steps = start.shape, len(matrices) // len(start)
    entries, earlier = _layout(steps, width - 1, known, start.dtype, start.device)
    columns = [pad(start, (0, steps * (width - 1)))]
    for entry, matrix in zip(entries, matrices.split(cells), strict=True):
        columns.append(torch.baddbmm(entry, matrix, columns[-1]))
    sets = torch.cat(columns)
    weights = (weights * earlier).flatten(0, 1)
    ends = [(torch.bmm(readings, x), x) for x in (sets[:-cells], sets[cells:])]
    centres = [torch.cat([z[..., :1], x[..., :1]], 1) for z, x in ends]
    radii = [torch.cat([_radius(z, weights), _radius(x, weights)], 1) for z, x in ends]
    slopes = ends[0][0].unflatten(0, (steps, cells))[..., 1 : 1 + inputs]
    return Carried(torch.stack(centres), torch.stack(radii), slopes, columns[-1])


def _step_by_step(
    start: Tensor, matrices: Tensor, readings: Tensor, weights: Tensor, inputs: int
) -> Carried:
    (cells, width, known), count = start.shape, readings.shape[1]
    entry = torch.eye(width, width - 1, dtype=start.dtype, device=start.device)
    entry = entry.expand(cells, -1, -1)
    columns, heads, radii = start, [], []
    # One product a step gives the readings at its start, then the readings and x̃ at its end.
    for stacked in torch.cat([readings, readings @ matrices, matrices], 1).split(cells):
        rows = torch.bmm(stacked, columns)
        heads.append(rows[..., : 1 + inputs].clone())
        columns = torch.cat([rows[:, -width:], entry], 2)  # The step's d enters by an identity.
        # `_radius` in place, to stay in the cache. It comes last, as `rows` loses its signs.
        radii.append(torch.bmm(rows.abs_(), weights[..., : rows.shape[2]].mT))
    head, radius = torch.cat(heads), torch.cat(radii)
    # x̃ starts each step as it ended the one before, with that step's d.
    disturbance = pad(weights[:, 0, known:].unflatten(1, (-1, width - 1)), (0, 1))
    ended = radius[:, -width:] + disturbance.transpose(0, 1).reshape(-1, width, 1)
    state_radius = torch.cat([_radius(start, weights[..., :known]), ended[:-cells]])
    state_centre = torch.cat([start[..., :1], head[:-cells, -width:, :1]])
    return Carried(
        torch.stack([torch.cat([head[:, :count, :1], state_centre], 1), head[:, count:, :1]]),
        torch.stack([torch.cat([radius[:, :count], state_radius], 1), radius[:, count:]]),
        head[:, :count, 1:].unflatten(0, (len(heads), cells)),
        columns,
    )


def _radius(columns: Tensor, weights: Tensor) -> Tensor:
    return torch.bmm(columns.abs(), weights.mT)


@lru_cache(maxsize=8)
def _layout(
    steps: int, states: int, known: int, dtype: torch.dtype, device: torch.device
) -> tuple[tuple[Tensor, ...], Tensor]:
    """The identity block by which each step's d enters, and which columns came before that."""
    with torch.inference_mode(False):
        blocks = torch.eye(steps * states, dtype=dtype, device=device).view(steps, states, -1)
        earlier = blocks.new_ones(steps, steps).tril(-1).repeat_interleave(states, 1)
        earlier = pad(earlier, (known, 0), value=1.0)[:, None, None]
        return pad(blocks, (known, 0, 0, 1)).unbind(), earlier
