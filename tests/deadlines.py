"""A deadline that does not read the clock, so that no test depends on a machine's speed."""

import math

from torchnodev.deadline import Deadline, OutOfTime


class CountedDeadline(Deadline):
    """Counts how often it is checked, and runs out after `limit` checks."""

    def __init__(self, limit=math.inf):
        super().__init__()
        self.checks, self.limit = 0, limit

    def check(self):
        self.checks += 1
        if self.checks > self.limit:
            raise OutOfTime
