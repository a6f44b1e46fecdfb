"""What a running verification tells whoever watches it."""

from typing import NamedTuple


class Progress(NamedTuple):
    verified_fraction: float
    verified_cells: int
    open_cells: int
    reach_calls: int
    seconds: float
