"""Proving that a trajectory misses a goal at every instant, which no simulation can show."""

import math
from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.auto import choose
from torchnodev.bounds.limits import SMALL_STATE, TooLarge
from torchnodev.bounds.margins import with_margins
from torchnodev.bounds.method import Method
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import Deadline
from torchnodev.properties.specification import Specification


class Misses:
    """Bounds a specification's `Eventually` clauses over its flows, on boxes of one point."""

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self._is_goal = torch.zeros_like(spec.rows.bias, dtype=torch.bool)
        for place, clause in enumerate(spec.clauses):
            self._is_goal[place] = clause.is_eventual

    @cached_property
    def _method(self) -> Method:
        """For few states, zonotopes at once, however many inputs there are: a point varies none."""
        graph, like = with_margins(self._spec.graph, self._spec.rows), self._spec.rows.bias
        if all(flow.size <= SMALL_STATE for flow in graph.flows):
            with suppress(TooLarge):
                return ZonotopeMethod(graph, like)
        return choose(graph, like)

    def proved(self, points: Tensor, rows: Tensor, deadline: Deadline) -> Tensor:
        """The (..., rows) upper estimates at (..., size) points, with the goals' ones proved.

        Where the verdict does not rest on a goal, its row is +∞.
        """
        if not self._is_goal.any() or not self._spec.graph.flows:
            return rows
        proved = rows.masked_fill(self._is_goal, math.inf)
        wanted = (self._spec.combine(rows) < 0) & ~(self._spec.combine(proved) < 0)
        if wanted.any():
            with torch.no_grad():
                box = self._method.bound(Box(points[wanted], points[wanted]), deadline).box
            highest = box.upper[:, : rows.shape[-1]].nan_to_num(math.inf, math.inf, math.inf)
            proved[wanted] = highest.where(self._is_goal, rows[wanted])
        return proved
