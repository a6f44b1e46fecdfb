"""The time limit that long computations look at between their steps."""

import math
import time


class OutOfTime(Exception):
    """The deadline has passed. The search turns this into UNKNOWN."""


class Deadline:
    """A moment some seconds from now. Sent to another process, it keeps the time that is left."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.monotonic() + seconds
        self._was_too_near = False

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    def check(self) -> None:
        if self.remaining <= 0:
            raise OutOfTime

    def leaves(self, seconds: float) -> bool:
        """Whether work that takes so long can finish. If not, its caller gives it up."""
        is_enough = seconds <= self.remaining
        self._was_too_near |= not is_enough
        return is_enough

    @property
    def has_stopped_work(self) -> bool:
        """Whether it has passed, or work was given up that could not finish before it."""
        return self._was_too_near or self.remaining <= 0

    def at_least(self, seconds: float) -> "Deadline":
        """This moment, or so many seconds from now if that is later."""
        return Deadline(max(self.remaining, seconds))

    def __reduce__(self) -> tuple[type["Deadline"], tuple[float]]:
        return Deadline, (self.remaining,)


NEVER = Deadline()
