"""The method `auto`: what is cheap first, and more only for what stays undecided."""

import math
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.monomials import MOST_VARYING
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown.method import CrownMethod
from torchnodev.bounds.flows.affine import has_closed_form
from torchnodev.bounds.interval import IntervalMethod
from torchnodev.bounds.limits import SMALL_STATE, TooLarge
from torchnodev.bounds.method import Bounds, Goal, Method, escalate, narrowed
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.graph.nodes import Elementwise, Graph, Product

_MOSTLY_NOISE = 30  # A bound this many times as wide as its linear part.
_DEEP = 48  # Nonlinear nodes. Backward bounds cost the square of the depth.


def choose(graph: Graph, like: Tensor) -> Method:
    """Zonotopes for few inputs, backward bounds for layers, boxes then zonotopes for the rest."""
    flows = [flow for flow in graph.flows if not has_closed_form(flow)]
    if max(graph.input_size, *(node.size for node in flows), 0) <= SMALL_STATE:
        with suppress(TooLarge):  # `_BoxesFirst` meets the limit again, and tells of it.
            return _ZonotopesFirst(graph, like) if flows else ZonotopeMethod(graph, like)
    depth = sum(isinstance(node, Elementwise | Product) for node in graph.nodes)
    return _BoxesFirst(graph, like) if flows or depth > _DEEP else CrownMethod(graph, like)


def name_of_choice(method: Method) -> str:
    """The name of the costliest method that one from `choose` has used so far."""
    if isinstance(method, _BoxesFirst):
        return "zonotope" if method.has_used_zonotopes else "interval"
    return "crown" if isinstance(method, CrownMethod) else "zonotope"


class _ZonotopesFirst(Method):
    """Box steps take the cells for which they may be better than the relaxed flow.

    They are where it is lost or mostly noise, as on a bounded field, and often in a model of many
    inputs that was trained on interval bounds.
    """

    def __init__(self, graph: Graph, like: Tensor) -> None:
        self._graph, self._like = graph, like
        self._zonotope = ZonotopeMethod(graph, like)
        self.batch = self._zonotope.batch

    @cached_property
    def _interval(self) -> Method:
        return IntervalMethod(self._graph, self._like)

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        bounds = self._zonotope.bound(cells, deadline)
        return self._completed(bounds, _may_gain(bounds, cells), cells, deadline)

    def bound_for_goal(self, cells: Box, goal: Goal, deadline: Deadline) -> Bounds:
        bounds = self._zonotope.bound_for_goal(cells, goal, deadline)
        # Boxes grow at each solve, so in a long loop the time is better spent on halving.
        if self._graph.is_long_loop and bool((cells.lower < cells.upper).any(1).all()):
            return bounds
        is_open = ~(goal.combine(goal.values(bounds.box)) >= 0)
        return self._completed(bounds, is_open & _may_gain(bounds, cells), cells, deadline)

    def _completed(self, bounds: Bounds, wanted: Tensor, cells: Box, deadline: Deadline) -> Bounds:
        box, linear, tube = bounds
        lost, chosen = (~box.is_finite()).nonzero()[:, 0], wanted.nonzero()[:, 0]
        if not len(chosen):
            return bounds
        with suppress(OutOfTime, TooLarge):  # The other cells' bounds still count.
            coarse = self._interval.bound(cells.take(chosen), deadline)
            box = narrowed(box, chosen, coarse.box)
            tube = tube and coarse.tube and narrowed(tube, chosen, coarse.tube)
        linear = linear and linear._replace(slopes=linear.slopes.index_fill(0, lost, math.nan))
        return Bounds(box, linear, tube)


@torch.no_grad()
def _may_gain(bounds: Bounds, cells: Box) -> Tensor:
    assert bounds.linear is not None
    varying = (cells.lower < cells.upper).sum(1)
    width = (bounds.box.upper - bounds.box.lower).sum(1)
    is_noise = width > _MOSTLY_NOISE * 2 * bounds.linear.slopes.abs().sum((1, 2))
    is_wide = width > 1e-3 * bounds.box.magnitude().sum(1)
    return ~bounds.box.is_finite() | (varying > MOST_VARYING) | (is_noise & is_wide & (varying > 0))


class _BoxesFirst(Method):
    has_used_zonotopes = False

    def __init__(self, graph: Graph, like: Tensor) -> None:
        self._graph, self._like = graph, like
        self._interval = IntervalMethod(graph, like)

    @cached_property
    def _zonotope(self) -> Method:
        return ZonotopeMethod(self._graph, self._like)

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        box = self._interval.bound(cells, deadline).box
        with suppress(OutOfTime):  # The boxes are then the best bound so far.
            if (closer := self._closer(cells, deadline)) is not None:
                return Bounds(boxes.intersect(box, closer.box), closer.linear)
        return Bounds(box)

    def bound_for_goal(self, cells: Box, goal: Goal, deadline: Deadline) -> Bounds:
        stages = self._interval.bound, partial(self._closer, goal=goal)
        return escalate([partial(stage, deadline=deadline) for stage in stages], cells, goal)

    def _closer(self, cells: Box, deadline: Deadline, goal: Goal | None = None) -> Bounds | None:
        try:
            method = self._zonotope
            if goal is None:
                bounds = method.bound(cells, deadline)
            else:
                bounds = method.bound_for_goal(cells, goal, deadline)
        except TooLarge as error:
            self.size_limit = (
                f"A size limit leaves only interval bounds, which are coarse. {error.limit} "
                "Use a smaller model, or train it on interval bounds."
            )
            return None
        self.has_used_zonotopes = True
        return bounds
