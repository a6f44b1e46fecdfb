"""Lower bounds over one cell, with chosen slopes and sides for its unstable ReLUs (α,β-CROWN).

The *tracked* values are the inputs of those ReLUs, followed by the property's rows. A subproblem is
to minimise a form in them, over the inputs at which some of them have given signs. There
`side · value ≥ 0`, so subtracting any multiple β ≥ 0 of it from the form leaves a lower bound.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box, next_down, round_up
from torchnodev.bounds.crown.backward import Lines, summed_lower_bounds
from torchnodev.bounds.crown.network import Network, Relaxed
from torchnodev.bounds.crown.rows import DenseRows, Sided
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Elementwise, is_relu

CLEARANCE = 1e-12  # A row with the side −1 is at most this, so a refutation proves it above 0.
LARGEST_MULTIPLIER = 1e6


class Subproblems(NamedTuple):
    """Each is (subproblems, tracked) and float32. Any parameters give a true bound."""

    forms: Tensor
    sides: Tensor  # +1 or −1 where the sign is given, and 0 where it is free.
    parameters: Tensor  # The multiplier β where the sign is given, else the lower slope α.

    def take(self, rows: Tensor | slice) -> "Subproblems":
        return Subproblems(*(part[rows] for part in self))

    def halves(self, places: Tensor) -> "Subproblems":
        """Each split at one tracked value: all with the side +1, then all with the side −1."""
        forms, sides, parameters = (part.repeat(2, 1) for part in self)
        signs = sides.new_tensor([1, -1]).repeat_interleave(len(places))[:, None]
        places = places.repeat(2)[:, None]
        sides.scatter_(1, places, signs)
        return Subproblems(forms, sides, parameters.scatter_(1, places, 0))


class Tracked(NamedTuple):
    """Some entries of a node, and where they lie among the tracked values."""

    node: int
    entries: Tensor
    span: slice


@dataclass(frozen=True)
class Lagrangian:
    network: Network
    relaxed: Relaxed
    relus: dict[int, Tracked]  # By the ReLU's own place in the graph.
    rows: Tracked

    @classmethod
    def of(cls, network: Network, relaxed: Relaxed, rows: int) -> "Lagrangian":
        relus, count = {}, 0
        for index, node in enumerate(network.graph.nodes):
            if is_relu(node):
                lower, upper = relaxed.boxes[node.source].take(0)
                entries = ((lower < 0) & (upper > 0)).nonzero()[:, 0]
                if len(entries):
                    relus[index] = Tracked(node.source, entries, slice(count, count + len(entries)))
                    count += len(entries)
        entries = torch.arange(rows, device=relaxed.boxes[0].lower.device)
        output = Tracked(network.graph.output, entries, slice(count, count + rows))
        return cls(network, relaxed, relus, output)

    @property
    def tracked(self) -> list[Tracked]:
        return [*self.relus.values(), self.rows]

    @property
    def relu_count(self) -> int:
        return self.rows.span.start

    @cached_property
    def box(self) -> Box:
        """Round the tracked values."""
        boxes = [(self.relaxed.boxes[node].take(0), entries) for node, entries, _ in self.tracked]
        ends = zip(*(box.take(entries) for box, entries in boxes), strict=True)
        return Box(*map(torch.cat, ends))

    def subproblems(self, places: Tensor, signs: Tensor | float = 1.0) -> Subproblems:
        """To minimise single tracked values times their signs, over the whole cell."""
        lower, upper = self.box
        sides = (lower >= 0).float() - ((upper <= 0) & (lower < 0)).float()
        sides[self.rows.span] = 0
        slopes = ((upper > -lower) & (sides == 0)).float()
        forms = sides.new_zeros(len(places), len(sides))
        forms[torch.arange(len(places), device=places.device), places] = signs
        return Subproblems(forms, sides.repeat(len(places), 1), slopes.repeat(len(places), 1))

    def narrowed(self, box: Box) -> "Lagrangian":
        """For the inputs whose tracked values lie in a box within `self.box`."""
        boxes, lines = dict(self.relaxed.boxes), dict(self.relaxed.lines)
        for node, entries, span in self.relus.values():
            pairs = zip(boxes[node], box.take(span), strict=True)
            boxes[node] = Box(*(old.index_copy(1, entries, new[None]) for old, new in pairs))
        for index, group in self.relus.items():
            relu = self.network.graph.nodes[index]
            assert isinstance(relu, Elementwise)
            lines[index] = self.network.relaxer.elementwise(relu, boxes[group.node])
        return replace(self, relaxed=Relaxed(boxes, lines))

    def lower_bounds(self, subproblems: Subproblems, deadline: Deadline) -> Tensor:
        """The float64 lower bounds that the parameters give, with all rounding enclosed."""
        chunk = max(CHUNK_ENTRIES // 8 // self.network.widest, 1)
        chunks = zip(*(part.split(chunk) for part in subproblems), strict=True)
        return torch.cat([self._lower_bounds(Subproblems(*parts), deadline) for parts in chunks])

    def _lower_bounds(self, subproblems: Subproblems, deadline: Deadline) -> Tensor:
        forms, sides, parameters = (part.double() for part in subproblems)
        parameters = parameters.nan_to_num(0).clamp(0, LARGEST_MULTIPLIER)
        lines = dict(self.relaxed.lines)
        for index, group in self.relus.items():
            lines[index] = _chosen_lines(lines[index], group, sides, parameters.clamp(max=1))
        multiples = sides * parameters
        weights, seeds = forms - multiples, []
        for node, entries, span in self.tracked:
            form = weights.new_zeros(len(weights), self.network.graph.nodes[node].size)
            form[:, entries] = weights[:, span]
            seeds.append((node, DenseRows(form[:, None])))
        found = summed_lower_bounds(lines, seeds, deadline)[0][:, 0]
        # The lines make no room for the rounding of the weights, here and when they join the pass.
        size = (forms.abs() + multiples.abs()) @ self.box.magnitude()
        rounding = size * self.network.relaxer.rounding
        # A row with the side −1 may exceed 0 by CLEARANCE.
        clearance = multiples[:, self.rows.span].abs().sum(1) * CLEARANCE
        return next_down(found - round_up(rounding + clearance, forms.shape[1] + 4))


def _chosen_lines(lines: Lines, group: Tracked, sides: Tensor, slopes: Tensor) -> Lines:
    """A ReLU's lines for each subproblem. On a given side it is the identity or zero."""
    ((source, slope),) = lines.slopes
    assert isinstance(slope, Sided)
    sides, slopes = sides[:, None, group.span], slopes[:, None, group.span]

    def choose(whole: Tensor, given: Tensor, free: Tensor | None = None) -> Tensor:
        free = whole[..., group.entries] if free is None else free
        chosen = torch.where(sides == 0, free, given)
        return whole.repeat(len(sides), 1, 1).index_copy_(2, group.entries, chosen)

    active, (below, above) = (sides > 0).to(slopes.dtype), lines.offset
    slope = Sided(choose(slope.positive, active, slopes), choose(slope.negative, active))
    # The lower offset is the room for rounding alone.
    return Lines([(source, slope)], Sided(below, choose(above, -below[..., group.entries])))
