"""The places in which the pieces of a field that switches with t leave different values.

What such a place holds after a solve depends on where the solver happened to call the field last.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchnodev.graph.reachable import MISSING, Slot, slots

_LARGEST = 2**12  # A larger array is data, which would take long to read at each piece.
_PLAIN = int, float, str, bytes, np.number, np.bool_


class Leftovers:
    """Compares what a field holds after each piece of one solve."""

    def __init__(self, field: object) -> None:
        self._field = field
        # Each place is kept with its reading, so that no address is used again.
        self._first: dict[object, tuple[Slot, object]] | None = None
        self._varying: dict[object, Slot] = {}

    @property
    def places(self) -> list[Slot]:
        return [place for place in self._varying.values() if place.get(MISSING) is not MISSING]

    def note(self) -> None:
        """Call it after each piece."""
        now: dict[object, tuple[Slot, object]] = {
            (id(place.holder), place.key): (place, _reading(place.value))
            for place in slots(self._field)
            if not isinstance(place.holder, tuple) and place.value is not MISSING
        }
        if self._first is None:
            self._first = now
        for key, (place, reading) in now.items():
            # A new key or attribute may be a cache, but a list that has grown is a log.
            is_logged = key not in self._first and isinstance(place.holder, list)
            if self._first.setdefault(key, (place, reading))[1] != reading or is_logged:
                self._varying[key] = place


def _reading(value: Any) -> object:
    """It differs if the value may. Plain values count by their content, and others by identity."""
    if isinstance(value, _PLAIN):
        return value if value == value else "nan"
    if isinstance(value, tuple):
        return tuple(map(_reading, value))
    if isinstance(value, np.ndarray) and value.size <= _LARGEST:
        return value.shape, hash(value.tobytes())
    if isinstance(value, Tensor) and not value.is_inference():
        return id(value), value._version
    return id(value)
