"""How many symbols of earlier noise a flow carries. Any number is sound.

Boxed noise is boxed again after every window, so it wraps. Symbols cost time in every step. So a
cell starts with the usual number, and gets more where boxing would cost it width.
"""

from torch import Tensor

from torchnodev.arithmetic.zonotope import Zonotope

_MOST_SYMBOLS = 1536
_MOST_RAISED = 8  # Times the usual number.
_MOST_ENTRIES = 2**24  # Of the symbols' coefficients, in all steps of a window.
_BOXED_SHARE = 0.02  # Of a set's width: boxing more than this raises the number.


def usual_symbols(states: int) -> int:
    return min(64 + 8 * states, _MOST_SYMBOLS)


def most_symbols(states: int, entries_per_symbol: int) -> int:
    usual = usual_symbols(states)
    return max(usual, min(_MOST_RAISED * usual, _MOST_SYMBOLS, _MOST_ENTRIES // entries_per_symbol))


def reduce(whole: Zonotope, protected: int, symbols: Tensor, most: int) -> tuple[Zonotope, Tensor]:
    """The sets with at most each cell's number of `symbols`, and those numbers, perhaps raised."""
    reduced = whole.reduced(protected, symbols)
    if reduced is whole:
        return whole, symbols
    is_costly = (reduced.slack - whole.slack).sum(1) > _BOXED_SHARE * reduced.spread.sum(1)
    raised = (symbols * 3 // 2).clamp(max=most).where(is_costly, symbols)
    return (reduced if raised.equal(symbols) else whole.reduced(protected, raised)), raised
