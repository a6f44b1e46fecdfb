"""The steps by which the bounds on one cell's rows can rise. Each checks what it is handed.

Slopes, multipliers and the ReLUs to narrow or split come from `tightening`, and may be anything.
"""

from typing import Protocol

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown.lagrangian import CLEARANCE, Lagrangian, Subproblems
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.method import Goal
from torchnodev.deadline import Deadline


class RowBounds:
    """`values` are lower bounds on the goal's rows over a (1, inputs) cell."""

    def __init__(self, network: Network, cell: Box, goal: Goal, deadline: Deadline) -> None:
        relaxed, self.deadline = network.relax(cell, deadline, tighten=True), deadline
        self.values = goal.values(relaxed.boxes[network.graph.output])[0].clone()
        self.lagrangian = Lagrangian.of(network, relaxed, goal.rows)

    def bound_rows(self, rows: Tensor, slopes: Tensor) -> None:
        subproblems = self.lagrangian.subproblems(self.lagrangian.relu_count + rows)
        found = self.lagrangian.lower_bounds(subproblems._replace(parameters=slopes), self.deadline)
        self.values[rows] = self.values[rows].fmax(found)


class Strategy(Protocol):
    """The choices of branch and bound."""

    batch: int

    def choose(self, parts: Subproblems) -> Tensor:
        """For each part, the place of the ReLU to split."""

    def tune(self, parts: Subproblems, are_leaves: bool) -> tuple[Tensor, Tensor]:
        """Which parts are worth a check, and parameters for all."""

    def gives_up(self, waiting: int) -> bool: ...


class Refutation:
    """Shows that no input *violates* a row, by taking it to CLEARANCE or below.

    The boxes of its `lagrangian` hold for the violating inputs alone. Once it `is_complete`, the
    row's value in the `RowBounds` has risen to CLEARANCE.
    """

    def __init__(self, bounds: RowBounds, row: int) -> None:
        self._bounds, self._row, self._deadline = bounds, row, bounds.deadline
        self.lagrangian, self.is_complete = bounds.lagrangian, False
        self._place = self.lagrangian.relu_count + row

    def root(self) -> Subproblems:
        """To minimise the row itself."""
        return self.lagrangian.subproblems(self.lagrangian.rows.entries.new_tensor([self._place]))

    def violating(self, places: Tensor, is_upper: Tensor) -> Subproblems:
        """To minimise tracked values, or for upper ends their negatives, over violating inputs."""
        subproblems = self.lagrangian.subproblems(places, 1 - 2 * is_upper.float())
        subproblems.sides[:, self._place] = -1
        subproblems.parameters[:, self._place] = 0
        return subproblems

    def bound(self, parameters: Tensor) -> float:
        """A lower bound on the row over the violating inputs."""
        bound = float(self._lower_bounds(self.root(), parameters))
        if bound > CLEARANCE:
            self._complete()
        return bound

    def narrow(self, places: Tensor, is_upper: Tensor, parameters: Tensor) -> None:
        """Move in one end of the box of each of some tracked values."""
        sides, (lower, upper) = is_upper.long(), self.lagrangian.box
        found = self._lower_bounds(self.violating(places, is_upper), parameters)
        ends = torch.stack([lower, -upper])
        ends[sides, places] = ends[sides, places].fmax(found)
        if (ends[0] > -ends[1]).any():
            self._complete()
        else:
            self.lagrangian = self.lagrangian.narrowed(Box(ends[0], -ends[1]))

    def branch(self, parameters: Tensor, strategy: Strategy) -> None:
        """Branch and bound on the sides of ReLUs.

        The two sides cover the part that is split, and a part is dropped only on a checked bound.
        An empty part needs no rule of its own: its multipliers raise its bound without end.
        """
        waiting, count = [self.root()._replace(parameters=parameters)], 1
        while waiting:
            parts = _oldest(waiting, strategy.batch)
            count -= len(parts.sides)
            is_leaf = (parts.sides[:, : self.lagrangian.relu_count] != 0).all(1)
            if is_leaf.any() and len(self._unproved(parts.take(is_leaf), strategy, True).sides):
                return
            if not is_leaf.all():
                parts = parts.take(~is_leaf)
                rest = self._unproved(parts.halves(strategy.choose(parts)), strategy, False)
                waiting += [rest] if len(rest.sides) else []
                count += len(rest.sides)
            if strategy.gives_up(count):
                return
        self._complete()

    def _unproved(self, parts: Subproblems, strategy: Strategy, are_leaves: bool) -> Subproblems:
        chosen, parameters = strategy.tune(parts, are_leaves)
        parts, proved = parts._replace(parameters=parameters), torch.zeros_like(chosen)
        if chosen.any():
            found = self.lagrangian.lower_bounds(parts.take(chosen), self._deadline)
            proved[chosen] = found > CLEARANCE
        return parts.take(~proved)

    def _lower_bounds(self, subproblems: Subproblems, parameters: Tensor) -> Tensor:
        tuned = subproblems._replace(parameters=parameters)
        return self.lagrangian.lower_bounds(tuned, self._deadline)

    def _complete(self) -> None:
        self.is_complete = True
        self._bounds.values[self._row].clamp_(min=CLEARANCE)


def _oldest(waiting: list[Subproblems], batch: int) -> Subproblems:
    """Remove the oldest parts, so that the length of the queue shows how much is left."""
    drawn = []
    while waiting and batch:
        first = waiting.pop(0)
        if len(first.sides) > batch:
            waiting.insert(0, first.take(slice(batch, None)))
        drawn.append(first.take(slice(batch)))
        batch -= len(drawn[-1].sides)
    return Subproblems(*map(torch.cat, zip(*drawn, strict=True)))
