"""What suits a field's size. Any choice is sound."""

import math
from typing import NamedTuple

from torchnodev.bounds.flows.relaxed.field import Field
from torchnodev.bounds.flows.relaxed.proposals.jumps import can_slide
from torchnodev.bounds.limits import CHUNK_ENTRIES, MAX_DENSE, MAX_ENTRIES
from torchnodev.graph.nodes import Elementwise, Graph, Product

_SMALL = 32  # Up to this many states, high orders cost next to nothing.
_SENSITIVITY_UNITS = 256


def is_wide(field: Graph, is_curved: bool) -> bool:
    """Whether transition matrices would cost too much. With monomials, they are worth more."""
    units = sum(node.size for node in field.nodes if isinstance(node, Elementwise | Product))
    return (
        field.input_size > (3 if is_curved else 1) * _SMALL or field.input_size + units > MAX_DENSE
    )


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
    has_sensitivities: bool  # Whether a gap's effect on later layers is followed with its signs.
    can_slide: bool

    @classmethod
    def of(cls, field: Field, most_steps: float = math.inf) -> "Plan":
        size, is_piecewise = field.states, field.is_piecewise_linear
        steps = 1 if size > _SMALL else (8 if size <= 16 else 4) * (2 if is_piecewise else 1)
        while steps > 1 and steps / 2 >= most_steps:
            steps //= 2
        cells = max(CHUNK_ENTRIES // 2 // (steps * field.readings * (64 + 10 * size)), 1)
        memory = MAX_ENTRIES // (1 if size > _SMALL else 4)
        remembered = max(memory // (cells * steps * (2 * field.units + size) * size), 1)
        kinds = len(field.layers) > 2 and field.units <= _SENSITIVITY_UNITS, can_slide(field)
        if size > _SMALL:
            terms, at_end = 1 if is_piecewise else 2, MAX_ENTRIES // 2 // size // cells
            return cls(steps, terms, 4, 64, field.units, size, at_end, cells, remembered, *kinds)
        terms, in_step, kept = 1 if is_piecewise else 4, size * (size > 16), 64 + 8 * size
        return cls(steps, terms, 6, 128, in_step, kept, 8 * kept, cells, remembered, *kinds)
