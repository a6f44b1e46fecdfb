"""The linear part of a sweep: a set through each step's matrix, and its extent at every step.

The same sums are formed in one of two orders. A small batch pays for each operation, so it reads
all steps at once. A large one pays for memory, so it goes step by step and stays in the cache.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_SMALL_STEP = 2**15  # Up to this many entries in a step, Python's overhead is the larger cost.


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
    _, cells, states = disturbance.shape
    # Each column's radius: none for the centre, 1 for a symbol, then each step's d.
    weights = pad(disturbance.transpose(0, 1).flatten(1), (start.shape[2], 0), value=1.0)
    weights[:, 0] = 0
    is_small = weights.numel() * (readings.shape[1] + states) <= _SMALL_STEP
    order = _all_at_once if is_small else _step_by_step
    return order(start, matrices.split(cells), readings, weights[:, None], inputs)


def _all_at_once(
    start: Tensor, matrices: tuple[Tensor, ...], readings: Tensor, weights: Tensor, inputs: int
) -> Carried:
    (cells, width, known), steps = start.shape, len(matrices)
    entries, earlier = _layout(steps, width - 1, known, start.dtype, start.device)
    columns = [pad(start, (0, steps * (width - 1)))]
    for entry, matrix in zip(entries, matrices, strict=True):
        columns.append(torch.baddbmm(entry, matrix, columns[-1]))
    sets = torch.cat(columns)
    weights = (weights * earlier).flatten(0, 1)
    ends = [(torch.bmm(readings, x), x) for x in (sets[:-cells], sets[cells:])]
    centres = [torch.cat([z[..., :1], x[..., :1]], 1) for z, x in ends]
    radii = [torch.cat([_radius(z, weights), _radius(x, weights)], 1) for z, x in ends]
    slopes = ends[0][0].unflatten(0, (steps, cells))[..., 1 : 1 + inputs]
    return Carried(torch.stack(centres), torch.stack(radii), slopes, columns[-1])


def _step_by_step(
    start: Tensor, matrices: tuple[Tensor, ...], readings: Tensor, weights: Tensor, inputs: int
) -> Carried:
    cells, width, known = start.shape
    entry = torch.eye(width, width - 1, dtype=start.dtype, device=start.device)
    entry = entry.expand(cells, -1, -1)
    centres, radii, slopes = [], [], []
    first, first_radius = start, _radius(start, weights[..., :known])
    for matrix, reading in zip(matrices, readings.split(cells), strict=True):
        earlier, later = weights.tensor_split([first.shape[2]], 2)
        last = torch.bmm(matrix, first)
        before, after = torch.bmm(reading, first), torch.bmm(reading, last)
        last_radius = _radius(last, earlier)
        centres.append(torch.cat([part[..., :1] for part in (before, first, after, last)], 1))
        parts = _radius(before, earlier), first_radius, _radius(after, earlier), last_radius
        radii.append(torch.cat(parts, 1))
        slopes.append(before[..., 1 : 1 + inputs].clone())
        # The step's d enters by an identity block.
        first = torch.cat([last, entry], 2)
        first_radius = last_radius + pad(later[..., : width - 1], (0, 1)).mT
    centre, radius = (torch.stack(torch.cat(part).chunk(2, 1)) for part in (centres, radii))
    return Carried(centre, radius, torch.stack(slopes), first)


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
