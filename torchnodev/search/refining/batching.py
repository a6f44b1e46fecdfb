"""How many cells go into one call, and how they count toward the iteration limit."""

import math
from collections import Counter

import torch

from torchnodev.proof.cells import Cells

# A call should take this long, so that a time limit wastes little and progress shows.
_SECONDS = 1.0
# It may take this many times as long as the quickest call, so that its fixed cost cannot dominate.
_OVERHEADS = 5
# It may also take this share of the time so far, up to a limit, since large calls are efficient.
_SHARE, _LONGEST = 0.2, 10.0
# A killed run loses the calls that are under way, so those of a run that is saved are shorter.
_LONGEST_IF_SAVED, _OVERHEADS_IF_SAVED = 4.0, 2


class BatchSizer:
    """Sizes calls by the time that the last one took."""

    def __init__(self, is_saved: bool = False) -> None:
        self._is_saved = is_saved
        self._quickest = self._seconds_per_cell = math.inf
        self._spent, self._has_proved = 0.0, False

    def record(self, cells: int, seconds: float, has_proved: bool = False) -> None:
        # A call that gives all its cells up can end early, and then hides the fixed cost.
        if has_proved and not self._has_proved:
            self._quickest, self._has_proved = seconds, True
        if has_proved or not self._has_proved:
            self._quickest = min(self._quickest, seconds)
        self._spent += seconds
        self._seconds_per_cell = max(seconds, 1e-6) / cells

    def size(self, seconds_left: float) -> int:
        if self._quickest == math.inf:
            return 1
        wanted = max(_SECONDS, _OVERHEADS * self._quickest, min(_SHARE * self._spent, _LONGEST))
        if self._is_saved:
            wanted = min(wanted, max(_LONGEST_IF_SAVED, _OVERHEADS_IF_SAVED * self._quickest))
        seconds = min(wanted, seconds_left / 2)
        return max(1, int(seconds / self._seconds_per_cell))


class Budget:
    """An iteration is a batch of cells that have been halved equally often.

    It may be spread over many calls. So the iterations that a proof needs depend on its cells
    alone, and not on who bounded them, in which order, or how fast.
    """

    def __init__(self, limit: float) -> None:
        self.limit, self.iterations = limit, 0
        self._cells_by_share: Counter[float] = Counter()

    def draw(self, queue: Cells, most: int, batch: int) -> torch.Tensor:
        """The places of up to `most` of the worst cells that the limit allows.

        The oldest come first among equals. An iteration holds `batch` cells.
        """
        order = queue.margin.argsort(stable=True)
        # Before the limit no cell is passed over, so the rest of a long queue need not be read.
        near_limit = self.iterations + most > self.limit
        places = order if near_limit else order[:most]
        chosen: list[int] = []
        for place, share in zip(places.tolist(), queue.share[places].tolist(), strict=True):
            opens_iteration = self._cells_by_share[share] % batch == 0
            if opens_iteration and self.iterations >= self.limit:
                continue
            self.iterations += opens_iteration
            self._cells_by_share[share] += 1
            chosen.append(place)
            if len(chosen) == most:
                break
        return order.new_tensor(chosen)
