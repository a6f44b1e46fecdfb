"""One window of the relaxed flow: assume ranges, compute them, and repeat until they close."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Box
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.flows.field import Field, Inclusion
from torchnodev.bounds.flows.guess import guessed_ranges
from torchnodev.bounds.flows.sweep import Sweep, start_columns, sweep
from torchnodev.deadline import Deadline

_INFLATION = 0.04
_WIDE_INFLATION = 0.25  # For fields so large that one more pass costs more than it gains.
_FLOOR = 1e-11  # Relative to the state: ranges of pure rounding need room too.
_LARGEST = 1e60  # Keeps what an underflow can lose, times any magnitude here, below TINY.
_FREE_PASSES = 4  # After these, assumed ranges only grow.


class Closed(NamedTuple):
    """Some cells, by their places in the start set, and the pass that proved them."""

    cells: Tensor
    sweep: Sweep


def close_window(
    field: Field,
    start: Zonotope,
    inputs: int,
    guess: Inclusion,
    step: Tensor,
    steps: int,
    deadline: Deadline,
) -> list[Closed]:
    """Prove `steps` steps from a set with no slack. Cells that do not close are left out.

    The set's first `inputs` symbols are the model's inputs.
    """
    cells = torch.arange(len(step), device=step.device)
    columns, step = start_columns(start), step[:, None, None]
    inflation = _INFLATION if steps > 2 else _WIDE_INFLATION
    assumed = _inflate(guessed_ranges(guess, step, steps, columns), field.readings, inflation)
    closed: list[Closed] = []
    for attempt in range(1, _FREE_PASSES + 3 + len(field.levels)):
        deadline.check()
        ranges = Box(*(end[..., : field.readings].flatten(0, 1) for end in assumed))
        size = assumed.upper[..., field.readings :]
        inclusion = field.relax(size.flatten(0, 1), ranges)
        swept = sweep(inclusion, size, step, columns, inputs)
        lowest = torch.cat([inclusion.lowest.unflatten(0, size.shape[:2]), -size], -1)
        highest = torch.cat([inclusion.highest.unflatten(0, size.shape[:2]), size], -1)
        computed = swept.ranges.box()
        # No path can be the first to leave ranges that it provably stays strictly inside.
        # A NaN fails these comparisons, and so does an infinite range.
        holds = (computed.lower > lowest) & (computed.upper < highest)
        bounded = computed.magnitude().amax((0, 2)) < _LARGEST
        proved = holds.all(2).all(0) & bounded
        if proved.all():
            return [*closed, Closed(cells, swept)]
        if proved.any():
            closed.append(Closed(cells[proved], swept.take(proved)))
        going = bounded & ~proved
        if attempt >= _FREE_PASSES:
            growth = (computed.upper - computed.lower) / (assumed.upper - assumed.lower)
            going &= growth.amax((0, 2)) < 2
        if not going.any():
            break
        inflated = _inflate(computed, field.readings, inflation * 1.5 ** max(attempt - 2, 0))
        if attempt >= _FREE_PASSES:
            inflated = boxes.hull(inflated, assumed)
        assumed = inflated
        if not going.all():
            cells, step, columns = cells[going], step[going], columns[going]
            assumed = Box(assumed.lower[:, going], assumed.upper[:, going])
    return closed


def _inflate(computed: Box, readings: int, inflation: float) -> Box:
    """Ranges to assume next. Of the state only the magnitude matters, so it gets a wide berth."""
    magnitude = computed.magnitude()
    state = magnitude[..., readings:]
    floor = _FLOOR * state[..., :-1].amax(-1, keepdim=True) + 1e-100
    room = (computed.upper - computed.lower) * (inflation / 2) + _FLOOR * magnitude + floor
    size = 2 * state.amax(0, keepdim=True).expand_as(state) + floor
    return Box(
        torch.cat([(computed.lower - room)[..., :readings], -size], -1),
        torch.cat([(computed.upper + room)[..., :readings], size], -1),
    )
