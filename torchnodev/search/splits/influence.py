"""Halve the side with the largest share in the failing bound."""

import torch
from torch import Tensor

from torchnodev.search.splits.naive import naive
from torchnodev.search.splits.rule import Undecided

# Halving a side shrinks the errors that it feeds, but its own coefficient only moves the bound of
# the half that was better already. So the coefficient counts for less.
_SLOPE_WEIGHT = 0.1


def influence(undecided: Undecided) -> Tensor:
    """A side's own coefficient, plus its part of the relaxation errors."""
    slopes, linear = undecided.failing_slopes(), undecided.bounds.linear
    if slopes is None or linear is None:
        return naive(undecided)
    own = slopes.abs()
    lower, upper = (end.gather(1, undecided.failing[:, None]) for end in undecided.bounds.box)
    errors = ((upper - lower) / 2 - own.sum(1, keepdim=True)).abs()
    blame = linear.blame / linear.blame.sum(1, keepdim=True)
    scores = _SLOPE_WEIGHT * own + errors * blame.nan_to_num(0.0)
    # Where there is no bound, the errors made on the way to its failure are all that is known.
    for fallback in (blame, naive(undecided)):
        scores = torch.where(scores.sum(1, keepdim=True) > 0, scores, fallback)
    return scores
