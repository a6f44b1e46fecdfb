"""How many symbols of earlier noise a flow carries. Any number is sound.

Boxed noise is boxed again after every window, so it wraps. Symbols cost time in every step.
"""

from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.flows.field import Field

_MOST_SYMBOLS = 1536
_MOST_RAISED = 8  # Times the usual number.
_MOST_ENTRIES = 2**24  # Of the raised number's coefficients, in all steps of a window.
_BOXED_SHARE = 0.02  # Of a set's width: boxing more than this raises the budget.


def usual_symbols(states: int) -> int:
    return min(64 + 8 * states, _MOST_SYMBOLS)


class SymbolBudget:
    """For one batch of cells. It starts at the usual number, and rises where that costs width."""

    def __init__(self, field: Field, cells: int, steps: int) -> None:
        self._symbols = usual_symbols(field.states)
        room = _MOST_ENTRIES // (cells * steps * (field.readings + field.states))
        self._most = min(_MOST_RAISED * self._symbols, _MOST_SYMBOLS, room)

    def reduce(self, whole: Zonotope, protected: int) -> Zonotope:
        reduced = whole.reduced(protected, self._symbols)
        if reduced is whole or self._symbols >= self._most:
            return reduced
        if not ((reduced.slack - whole.slack).sum(1) > _BOXED_SHARE * reduced.spread.sum(1)).any():
            return reduced
        self._symbols = min(self._symbols * 3 // 2, self._most)
        return whole.reduced(protected, self._symbols)
