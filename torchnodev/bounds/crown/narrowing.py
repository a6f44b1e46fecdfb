"""Narrower boxes for the ReLUs' inputs, each end with slopes of its own.

To prove a row it is enough to bound the inputs that violate it, so the row is given the side −1.
Narrower boxes then raise the row's bound, which leaves fewer such inputs, and so on.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown.ascent import Ascent
from torchnodev.bounds.crown.opened import Opened, Questions
from torchnodev.deadline import Deadline

_STEPS = 10


class Narrowing:
    """Rounds of narrowing for some watched places. Each starts from the last one's controls."""

    def __init__(self, places: Tensor, violated: int, radius: float) -> None:
        """`violated` is the row's place, and `radius` is about half the width of its range."""
        self._places, self._violated, self._radius = places.repeat(2), violated, radius
        self._signs = torch.ones_like(self._places, dtype=torch.float32)
        self._signs[len(places) :] = -1
        self._last: Questions | None = None

    def round(self, ascent: Ascent, deadline: Deadline) -> Opened | None:
        """The narrower network, or None if no input violates."""
        opened = ascent.opened
        lower, upper = opened.box
        questions = opened.ask(self._places, self._signs)
        questions.sides[:, self._violated] = -1
        questions.controls[:, self._violated] = 0
        if self._last is not None:
            kept = self._last.controls.where(self._last.sides == questions.sides, 0)
            questions = questions._replace(controls=kept)
        unstable = ((lower < 0) & (upper > 0))[self._places].nonzero()[:, 0]
        if not len(unstable):
            return opened
        places, signs = self._places[unstable], self._signs[unstable]
        pace = ((upper - lower)[places] / self._radius).float()
        _, tuned = ascent.climb(questions.take(unstable), _STEPS, deadline, pace)
        self._last = questions._replace(
            controls=questions.controls.index_copy(0, unstable, tuned.controls)
        )
        ends, sides = torch.stack([lower, -upper]), (signs < 0).long()
        ends[sides, places] = ends[sides, places].fmax(opened.prove(tuned, deadline))
        box = Box(ends[0], -ends[1])
        return None if (box.lower > box.upper).any() else opened.narrowed(box)
