"""What suits a field's size. Any choice is sound."""

import math
from typing import NamedTuple

from torchnodev.bounds.flows.relaxed.field import Field
from torchnodev.bounds.flows.relaxed.wide.field import WideField
from torchnodev.bounds.limits import CHUNK_ENTRIES, MAX_DENSE, MAX_ENTRIES
from torchnodev.graph.nodes import Elementwise, Graph, Product

_SMALL = 32  # Up to this many states, high orders cost next to nothing.
_CROSSING_UNITS = 256
_WORK = 1.5e11  # The operations that a wide flow may spend on short steps, at an effort of 1.


def is_wide(field: Graph, is_curved: bool) -> bool:
    """Whether transition matrices would cost too much. With monomials, they are worth more."""
    units = sum(node.size for node in field.nodes if isinstance(node, Elementwise | Product))
    return (
        field.input_size > (3 if is_curved else 1) * _SMALL or field.input_size + units > MAX_DENSE
    )


class WidePlan(NamedTuple):
    finest: int  # Steps over the horizon. Only a sweep that would swamp the set gets shorter ones.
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


class Plan(NamedTuple):
    steps: int  # In a window. Many share Python's overhead, but cost the square of their number.
    slope_terms: int
    transition_terms: int
    finest: int  # No kink or watch makes windows so short that the horizon takes more than this.
    # How many generators of noise the ranges read one by one: of each step in an open window, and
    # of all closed windows together. The others are in a box and in an ellipsoid, in that order.
    kept_in_step: int
    kept: int
    kept_at_end: int  # How many of them the end set has. The others are in a box.
    cells: int  # That go through a window together.
    remembered: int  # The windows whose noise is kept in full.
    crosses_layers: bool  # Whether a gap's effect on later layers is followed with its signs.

    @classmethod
    def of(cls, field: Field, most_steps: float = math.inf) -> "Plan":
        size, is_piecewise = field.states, field.is_piecewise_linear
        steps = 1 if size > _SMALL else (8 if size <= 16 else 4) * (2 if is_piecewise else 1)
        while steps > 1 and steps / 2 >= most_steps:
            steps //= 2
        cells = max(CHUNK_ENTRIES // 2 // (steps * field.readings * (64 + 10 * size)), 1)
        memory = MAX_ENTRIES // (1 if size > _SMALL else 4)
        remembered = max(memory // (cells * steps * (2 * field.units + size) * size), 1)
        crosses = len(field.layers) > 2 and field.units <= _CROSSING_UNITS
        if size > _SMALL:
            terms, at_end = 1 if is_piecewise else 2, MAX_ENTRIES // 2 // size // cells
            return cls(steps, terms, 4, 64, field.units, size, at_end, cells, remembered, crosses)
        terms, in_step, kept = 1 if is_piecewise else 4, size * (size > 16), 64 + 8 * size
        return cls(steps, terms, 6, 128, in_step, kept, 8 * kept, cells, remembered, crosses)
