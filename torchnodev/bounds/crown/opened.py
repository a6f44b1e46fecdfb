"""A network over one cell, opened at its unstable ReLUs: their slopes and sides can be chosen.

The *watched* values are the inputs of those ReLUs, followed by the property's rows. A question asks
for a lower bound on a form in them, over the inputs at which some of them have given signs. There
`side · value ≥ 0`, so subtracting any multiple β ≥ 0 of it from the form leaves a lower bound.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box, next_down, round_up
from torchnodev.bounds.crown.backward import summed_lower_bounds
from torchnodev.bounds.crown.network import Network, Relaxed
from torchnodev.bounds.crown.relaxation import Lines
from torchnodev.bounds.crown.rows import DenseRows, Sided
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Elementwise, is_relu

CLEARANCE = 1e-12  # The side −1 stands for "at most this", so that a strict property can follow.
LARGEST_MULTIPLIER = 1e6


class Questions(NamedTuple):
    """Each is (questions, watched) and float32. Any controls give a true bound."""

    forms: Tensor
    sides: Tensor  # +1 or −1 where the sign is given, and 0 where it is free.
    controls: Tensor  # The multiplier where the sign is given, and a free ReLU's lower slope.

    def take(self, rows: Tensor | slice) -> "Questions":
        return Questions(*(part[rows] for part in self))


class Watched(NamedTuple):
    """Some entries of a node, and where they lie among the watched values."""

    node: int
    entries: Tensor
    span: slice


@dataclass(frozen=True)
class Opened:
    network: Network
    relaxed: Relaxed
    relus: dict[int, Watched]  # By the ReLU's own place in the graph.
    rows: Watched

    @classmethod
    def of(cls, network: Network, relaxed: Relaxed, rows: int) -> "Opened":
        relus, count = {}, 0
        for index, node in enumerate(network.graph.nodes):
            if is_relu(node):
                lower, upper = relaxed.boxes[node.source].take(0)
                entries = ((lower < 0) & (upper > 0)).nonzero()[:, 0]
                if len(entries):
                    relus[index] = Watched(node.source, entries, slice(count, count + len(entries)))
                    count += len(entries)
        entries = torch.arange(rows, device=relaxed.boxes[0].lower.device)
        output = Watched(network.graph.output, entries, slice(count, count + rows))
        return cls(network, relaxed, relus, output)

    @property
    def watches(self) -> list[Watched]:
        return [*self.relus.values(), self.rows]

    @property
    def relu_count(self) -> int:
        return self.rows.span.start

    @cached_property
    def box(self) -> Box:
        """Round the watched values."""
        boxes = [(self.relaxed.boxes[node].take(0), entries) for node, entries, _ in self.watches]
        ends = zip(*(box.take(entries) for box, entries in boxes), strict=True)
        return Box(*map(torch.cat, ends))

    def ask(self, places: Tensor, signs: Tensor | float = 1.0) -> Questions:
        """For lower bounds on single watched values times their signs, over the whole cell."""
        lower, upper = self.box
        sides = (lower >= 0).float() - ((upper <= 0) & (lower < 0)).float()
        sides[self.rows.span] = 0
        slopes = ((upper > -lower) & (sides == 0)).float()
        forms = sides.new_zeros(len(places), len(sides))
        forms[torch.arange(len(places), device=places.device), places] = signs
        return Questions(forms, sides.repeat(len(places), 1), slopes.repeat(len(places), 1))

    def narrowed(self, box: Box) -> "Opened":
        """The network for the inputs whose watched values lie in a box within `self.box`."""
        boxes, lines = dict(self.relaxed.boxes), dict(self.relaxed.lines)
        for node, entries, span in self.relus.values():
            pairs = zip(boxes[node], box.take(span), strict=True)
            boxes[node] = Box(*(old.index_copy(1, entries, new[None]) for old, new in pairs))
        for index, watch in self.relus.items():
            relu = self.network.graph.nodes[index]
            assert isinstance(relu, Elementwise)
            lines[index] = self.network.relaxer.elementwise(relu, boxes[watch.node])
        return replace(self, relaxed=Relaxed(boxes, lines))

    def prove(self, questions: Questions, deadline: Deadline) -> Tensor:
        """The float64 lower bounds that the controls give, with all rounding enclosed."""
        chunk = max(CHUNK_ENTRIES // 8 // self.network.widest, 1)
        chunks = zip(*(part.split(chunk) for part in questions), strict=True)
        return torch.cat([self._prove(Questions(*parts), deadline) for parts in chunks])

    def _prove(self, questions: Questions, deadline: Deadline) -> Tensor:
        forms, sides, controls = (part.double() for part in questions)
        controls = controls.nan_to_num(0).clamp(0, LARGEST_MULTIPLIER)
        lines = dict(self.relaxed.lines)
        for index, watch in self.relus.items():
            lines[index] = _chosen_lines(lines[index], watch, sides, controls.clamp(max=1))
        pulls = sides * controls
        weights, seeds = forms - pulls, []
        for node, entries, span in self.watches:
            blank = weights.new_zeros(len(weights), self.network.graph.nodes[node].size)
            seeds.append(
                (node, DenseRows(blank.index_copy_(1, entries, weights[:, span])[:, None]))
            )
        found = summed_lower_bounds(lines, seeds, deadline)[0][:, 0]
        # The lines make no room for the rounding of the weights, here and when they join the pass.
        rounding = (
            (forms.abs() + pulls.abs()) @ self.box.magnitude() * self.network.relaxer.rounding
        )
        clearance = pulls[:, self.rows.span].abs().sum(1) * CLEARANCE
        return next_down(found - round_up(rounding + clearance, forms.shape[1] + 4))


def _chosen_lines(lines: Lines, watch: Watched, sides: Tensor, slopes: Tensor) -> Lines:
    """A ReLU's lines for each question. On a given side it is the identity or zero."""
    ((source, slope),) = lines.slopes
    assert isinstance(slope, Sided)
    sides, slopes = sides[:, None, watch.span], slopes[:, None, watch.span]

    def choose(whole: Tensor, given: Tensor, free: Tensor | None = None) -> Tensor:
        free = whole[..., watch.entries] if free is None else free
        chosen = torch.where(sides == 0, free, given)
        return whole.repeat(len(sides), 1, 1).index_copy_(2, watch.entries, chosen)

    active, (below, above) = (sides > 0).to(slopes.dtype), lines.offset
    slope = Sided(choose(slope.positive, active, slopes), choose(slope.negative, active))
    # The lower offset is the room for rounding alone.
    return Lines([(source, slope)], Sided(below, choose(above, -below[..., watch.entries])))
