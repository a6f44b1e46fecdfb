"""Fewer symbols for a zonotope of few entries, by merging generators that are almost parallel.

A generator g is a h + r for any other generator h and any number a. So h can stand for both once
it is 1 + |a| times as long, and only the small r is boxed. A box round g itself would undo what a
feedback loop contracts, since it forgets how the entries move together.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma, round_up
from torchnodev.arithmetic.zonotope import Zonotope


class Plan(NamedTuple):
    priorities: Tensor  # (cells, symbols): the generators with the highest are kept.
    rounds: list[tuple[Tensor, Tensor]]  # For each dropped generator, the place of an h and its a.

    def divide(self, generators: Tensor, most: int) -> tuple[Tensor, ...]:
        """The kept generators and the dropped ones."""
        order = self.priorities.argsort(dim=1, descending=True, stable=True)
        return pick(generators, order).tensor_split([most], 1)


def merged(
    zonotope: Zonotope, protected: int, most: int, propose: Callable[[Tensor, int], Plan]
) -> Zonotope:
    """Keep the first `protected` symbols and `most` others, which take on a new meaning."""
    if zonotope.symbols <= protected + most:
        return zonotope
    first, others = zonotope.generators.tensor_split([protected], 1)
    plan = propose(others, most)
    (kept, dropped), rounds = plan.divide(others, most), len(plan.rounds)
    rest, stretch = dropped, torch.ones_like(kept[..., 0])
    for partners, factors in plan.rounds:
        rest = rest - factors[..., None] * pick(kept, partners)
        stretch = stretch.scatter_add(1, partners, factors.abs())
    kept = kept * round_up(stretch, rounds * zonotope.symbols)[..., None]
    # Each round multiplies and subtracts, and the stretch is one more product.
    rounding = gamma(2 * rounds + 1) * (dropped.abs().sum(1) + kept.abs().sum(1))
    slack = round_up(zonotope.slack + rest.abs().sum(1) + rounding, zonotope.symbols + 4)
    return Zonotope(zonotope.centre, torch.cat([first, kept], 1), slack)


def pick(generators: Tensor, places: Tensor) -> Tensor:
    return generators.gather(1, places[..., None].expand(-1, -1, generators.shape[2]))
