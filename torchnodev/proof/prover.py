"""Lower bounds on a property's margin over cells, and the one test that makes a proof of them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown.method import CrownMethod
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.crown.tightening import tighten
from torchnodev.bounds.margins import with_margins
from torchnodev.bounds.method import Bounds, Goal, Guarantee, Method
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph
from torchnodev.properties.base import Property
from torchnodev.properties.specification import Specification


class Proof(NamedTuple):
    """The property holds on a whole region. A verdict is SAFE only if there is one of these."""

    margin: float
    guarantee: Guarantee


def proved(margin: float, guarantee: Guarantee) -> Proof | None:
    """The proof, if a lower bound on the margin over a whole region gives one. NaN gives none."""
    return Proof(margin, guarantee) if margin >= 0 else None


class MarginBounds(NamedTuple):
    """What a `Prover` has shown of each of some cells."""

    cells: Box
    lower: Tensor  # Of the margin. It is −∞ where there is no bound.
    outputs: Box
    guarantee: Guarantee

    def proofs(self) -> list[Proof | None]:
        """One for each cell. For a batch of samples, each cell is a sample's whole region."""
        return [proved(margin, self.guarantee) for margin in self.lower.tolist()]


@dataclass(frozen=True)
class Prover:
    """Bounds one property of one graph by one method."""

    graph: Graph
    property: Property
    method_name: str
    device: torch.device

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds its own method, which holds state."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def spec(self) -> Specification:
        like = torch.zeros((), dtype=torch.float64, device=self.device)
        return Specification(self.graph, self.property, like)

    @cached_property
    def goal(self) -> Goal:
        return Goal(len(self.spec.rows.bias), self.spec.combine)

    @cached_property
    def method(self) -> Method:
        """Its outputs are the property's rows, and then the model's outputs."""
        graph = with_margins(self.spec.graph, self.spec.rows)
        return METHODS[self.method_name](graph, self.spec.rows.bias)

    @cached_property
    def relu_network(self) -> Network | None:
        """The network on whose ReLUs `branch` can branch, if there is one."""
        # Branching would see only the placeholders of temporal clauses.
        if self.spec.clauses or not isinstance(self.method, CrownMethod):
            return None
        return self.method.network if self.method.network.has_relus else None

    def bound(self, cells: Box, deadline: Deadline) -> tuple[MarginBounds, Bounds]:
        """The margins, and the method's full answer, which guides the heuristics."""
        bounds, first = self.method.bound_for_goal(cells, self.goal, deadline), self.goal.rows
        lower = self.spec.combine(self.goal.values(bounds.box))
        outputs = Box(*(end[:, first : first + self.spec.outputs] for end in bounds.box))
        return MarginBounds(cells, lower, outputs, self.method.guarantee), bounds

    def no_bounds(self, cells: Box) -> MarginBounds:
        lower = torch.full_like(cells.lower[:, 0], -torch.inf)
        outputs = Box(*lower.new_full((2, len(lower), self.spec.outputs), torch.nan))
        return MarginBounds(cells, lower, outputs, self.method.guarantee)

    def branch(self, known: MarginBounds, place: int, deadline: Deadline) -> MarginBounds:
        """The same bounds, with one cell's raised as far as branching on ReLUs can."""
        if self.relu_network is None:
            return known
        cell, lower = known.cells.take(slice(place, place + 1)), known.lower.clone()
        branched = self.spec.combine(tighten(self.relu_network, cell, self.goal, deadline))
        lower[place] = lower[place].fmax(branched)
        return known._replace(lower=lower)
