"""The time limit that long computations look at between their steps."""

import math
import time


class OutOfTime(Exception):
    """The deadline has passed. The search turns this into UNKNOWN."""


class Deadline:
    """A moment some seconds from now. Sent to another process, it keeps the time that is left."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    def check(self) -> None:
        if self.remaining <= 0:
            raise OutOfTime

    def __reduce__(self) -> tuple[type["Deadline"], tuple[float]]:
        return Deadline, (self.remaining,)


NEVER = Deadline()
