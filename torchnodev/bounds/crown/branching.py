"""Branch and bound on the sides of ReLUs, for one row."""

import time

import torch
from torch import Tensor

from torchnodev.bounds.crown.ascent import Ascent
from torchnodev.bounds.crown.opened import CLEARANCE, Questions
from torchnodev.deadline import Deadline

_STEPS = 12
_LEAF_STEPS = 300
_CANDIDATES = 3
_BATCH_ENTRIES = 2**18  # Of the variables, so that a batch stays in the cache.
_MOST_ENTRIES = 2**24  # Of the open parts' sides, and of their controls.
_MOST_PARTS = 2**21


def branch(ascent: Ascent, root: Questions, deadline: Deadline) -> bool:
    """Whether the form of one question exceeds CLEARANCE on all parts. It gives up without hope.

    The two sides of a ReLU cover the part that is split, and a part is dropped only with a proof.
    An empty part needs no rule of its own: its multipliers raise its bound without end.
    """
    opened = ascent.opened
    batch = max(4, min(1024, _BATCH_ENTRIES // ascent.variables) // 2)
    waiting, count, done, started = [root], 1, 0, time.perf_counter()
    while waiting:
        parts = _draw(waiting, batch)
        count -= len(parts.sides)
        is_leaf = (parts.sides[:, : opened.relu_count] != 0).all(1)
        if is_leaf.any():
            if len(_unproved(ascent, parts.take(is_leaf), _LEAF_STEPS, deadline).sides):
                return False
            parts = parts.take(~is_leaf)
        if len(parts.sides):
            halves = _halves(parts, _choose(ascent, parts))
            rest = _unproved(ascent, halves, _STEPS, deadline)
            waiting += [rest] if len(rest.sides) else []
            count, done = count + len(rest.sides), done + len(parts.sides)
        # Each open part takes at least one more split, and most take several.
        needed = 2 * count * (time.perf_counter() - started) / max(done, 1)
        too_many = count * root.sides.shape[1] > _MOST_ENTRIES or done > _MOST_PARTS
        if too_many or (done > 2 * batch and not deadline.leaves(needed)):
            return False
    return True


def _draw(waiting: list[Questions], batch: int) -> Questions:
    """The oldest parts, so that the length of the queue shows how much is left."""
    drawn = []
    while waiting and batch:
        first = waiting.pop(0)
        if len(first.sides) > batch:
            waiting.insert(0, first.take(slice(batch, None)))
        drawn.append(first.take(slice(batch)))
        batch -= len(drawn[-1].sides)
    return Questions(*map(torch.cat, zip(*drawn, strict=True)))


def _unproved(ascent: Ascent, parts: Questions, steps: int, deadline: Deadline) -> Questions:
    bounds, parts = ascent.climb(parts, steps, deadline)
    proved = bounds > 0
    if proved.any():
        proved[proved.clone()] = ascent.opened.prove(parts.take(proved), deadline) > CLEARANCE
    return parts.take(~proved)


def _halves(parts: Questions, places: Tensor) -> Questions:
    """All active halves, then all inactive ones."""
    forms, sides, controls = (part.repeat(2, 1) for part in parts)
    signs = sides.new_tensor([1, -1]).repeat_interleave(len(places))[:, None]
    places = places.repeat(2)[:, None]
    return Questions(forms, sides.scatter_(1, places, signs), controls.scatter_(1, places, 0))


def _choose(ascent: Ascent, parts: Questions) -> Tensor:
    """Among the free ReLUs whose chords cost most, the one whose halves gain most at once."""
    count = ascent.opened.relu_count
    bound, _, coefficients = ascent.lowest(parts)
    costs = (coefficients.abs() * 1e-3 - coefficients.clamp(max=0)) * ascent.height
    costs = costs.nan_to_num(0).masked_fill(parts.sides != 0, -1)[:, :count]
    costs, candidates = costs.topk(min(_CANDIDATES, count))
    gains = []
    for places in candidates.T:
        halves = ascent.lowest(_halves(parts, places)).bound.view(2, -1) - bound
        gains.append(halves.sum(0))
    scores = torch.stack(gains, 1).nan_to_num(0).masked_fill(costs < 0, -torch.inf)
    return candidates.gather(1, scores.argmax(1, keepdim=True))[:, 0]
