"""Limits on size, past which a method refuses rather than runs out of memory."""

from torchnodev.errors import UnsupportedModelError

MAX_DENSE = 4096  # The side of a dense square matrix: 128 MiB.
MAX_ENTRIES = 2**27  # The entries of any one tensor: 1 GiB.
MAX_ROW_ENTRIES = 2**26  # A property's conditions times the values that they may read.
MAX_CELL_ENTRIES = 2**26  # The ends of all cells of a search, and of their outputs: 512 MiB.
CHUNK_ENTRIES = 2**21  # Cells are bounded in chunks whose largest tensor is about this size.
SMALL_STATE = 64  # Up to this many inputs or states, a dense matrix for each cell is cheap.


class TooLarge(UnsupportedModelError):
    """A method's refusal. `auto` goes on with another method, and keeps the `limit` to tell of."""

    def __init__(self, limit: str, advice: str = "") -> None:
        super().__init__(f"{limit} {advice}".strip())
        self.limit = limit


def require_dense(size: int, what: str) -> None:
    if size > MAX_DENSE:
        raise TooLarge(
            f"{what} has {size:,} entries, and the limit is {MAX_DENSE:,}.",
            "Use a smaller model, or method='interval'.",
        )


def require_entries(entries: int, what: str) -> None:
    if entries > MAX_ENTRIES:
        raise TooLarge(
            f"{what} would take {entries / 2**27:.1f} GiB, and the limit is "
            f"{MAX_ENTRIES / 2**27:.0f} GiB a tensor.",
            "Use method='auto' or a smaller model.",
        )
