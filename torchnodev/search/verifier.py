"""The work on one batch of cells: bound them, attack what stays undecided, and propose cuts."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import pulled_in
from torchnodev.arithmetic.cut_boxes import CutBox, cut_like
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.auto import name_of_choice
from torchnodev.bounds.limits import SMALL_STATE
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph
from torchnodev.proof.cells import Cells
from torchnodev.proof.prover import MarginBounds, Prover
from torchnodev.properties.specification import Specification
from torchnodev.search.attack.disturbed import DisturbedFalsifier
from torchnodev.search.attack.falsifier import Falsifier
from torchnodev.search.attack.replay import Counterexample
from torchnodev.search.attack.targeted import TargetedAttack
from torchnodev.search.inputs import Inputs
from torchnodev.search.sizes import require_room_for_rows
from torchnodev.search.slices import Slices, hull_of_cells
from torchnodev.search.splits import SPLITS, Undecided, best_sides, require_compatible

_FEW_INPUTS = 16  # With more, branching on ReLUs beats halving inputs.
_QUARTERED_SHARE = 1 / 16  # In a long loop, cells of at least this share are halved twice.


class Examined(NamedTuple):
    """What was found out about a batch. The ledger takes `margins` and `sides`."""

    margins: MarginBounds
    sides: Tensor  # (cells, rounds): where to halve each cell, or −1.
    counterexample: Counterexample | None
    method_used: str
    size_limit: str | None
    is_coarse: bool  # Whether some cell had to do with interval bounds.
    # For a property with clauses, the hulls over time of the whole batch and of its proved cells.
    tube: Box | None
    verified_tube: Box | None


@dataclass(frozen=True)
class Verifier:
    """A prover with the heuristics that guide it: attacks and a split rule."""

    prover: Prover
    split_name: str = "auto"
    seed: int = 0
    inputs: Inputs | None = None  # None for an evaluation, whose samples bring their own regions.

    def __post_init__(self) -> None:
        require_compatible(self.prover.method_name, self.split_name)
        require_room_for_rows(self.graph, self.prover.property)

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds its own attacks, which hold state."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def graph(self) -> Graph:
        return self.prover.graph

    @property
    def spec(self) -> Specification:
        return self.prover.spec

    @cached_property
    def falsifier(self) -> Falsifier | DisturbedFalsifier:
        if self.graph.is_disturbed:
            return DisturbedFalsifier(self.graph, self.prover.property, self.seed)
        return Falsifier(self.spec, self.seed)

    @cached_property
    def _targeted(self) -> TargetedAttack:
        return TargetedAttack(self.spec, self.seed)

    @cached_property
    def slices(self) -> Slices | None:
        return Slices(self.spec) if self.spec.clauses else None

    def cut(self, cells: Box) -> Box:
        """The cells, cut to the inputs' balls."""
        return cut_like(cells, None if self.inputs is None else self.inputs.region)

    def middle(self, cells: Box) -> Tensor:
        """A point of each cell that is an input, and near the cell's centre."""
        return pulled_in(self.cut(cells), torch.lerp(*cells, 0.5))

    def method_used(self) -> str:
        """The method's name, and for `auto` that of the one it has come to in this process."""
        name = self.prover.method_name
        return name_of_choice(self.prover.method) if name == "auto" else name

    def tube(self, cells: Box, deadline: Deadline) -> Box | None:
        """The hull of the cells' states and margins over time, for a property with clauses."""
        if self.slices is None:
            return None
        _, bounds = self.prover.bound(cells, deadline)
        return hull_of_cells(self.slices.read(bounds, self.prover.goal.rows))

    def has_few_inputs(self, cells: Box) -> bool:
        """Whether so few inputs vary that halving them pays."""
        most = SMALL_STATE if self.prover.relu_network is None else _FEW_INPUTS
        return int((cells.lower < cells.upper).any(0).sum()) <= most

    def attack_rows(
        self, cell: Box, deadline: Deadline, *, thorough: bool = False
    ) -> Counterexample | None:
        """Attack each row of the property in one cell."""
        # The targeted attack sees only the clauses' placeholders, and the disturbances' centres.
        if self.spec.clauses or self.graph.is_disturbed:
            return self.falsifier.attack(cell, deadline, thorough=True).counterexample
        points = self._targeted.candidates(cell, deadline, thorough=thorough)
        return self.falsifier.confirm(points, cell, deadline, quick=True)

    def examine(self, cells: Cells, region: Box, deadline: Deadline) -> Examined:
        prover, found = self.prover, None
        margins, bounds = prover.bound(cut_like(cells.box, region), deadline)
        if not self.has_few_inputs(cells.box):
            margins, found = self._attack_and_branch(margins, cells.share, deadline)
        is_open = ~(margins.lower >= 0)
        # A call on a few cells of a long loop is all overhead, so the first cuts come in pairs.
        is_paired = self.graph.is_long_loop and self.split_name == "auto"
        rounds = 2 if is_paired and not isinstance(region, CutBox) else 1
        sides = torch.full((cells.number, rounds), -1, device=is_open.device)
        if is_open.any() and found is None:
            box, own = margins.cells.take(is_open), bounds.take(is_open)
            values = prover.goal.values(own.box)
            failing = (values - self.spec.combine(values)[:, None]).nan_to_num(0.0).abs().argmin(1)
            undecided = Undecided(box, own, failing, prover.method, deadline, self.graph)
            found = self._attack(undecided)
            sides[is_open] = best_sides(box, SPLITS[self.split_name](undecided), rounds)
            sides[cells.share < _QUARTERED_SHARE, 1:] = -1
        tubes = self.slices and self.slices.read(bounds, prover.goal.rows)
        return Examined(
            margins,
            sides,
            found,
            self.method_used(),
            prover.method.size_limit,
            is_coarse=prover.method.size_limit is not None or bounds.has_lost_slopes(),
            tube=hull_of_cells(tubes) if tubes else None,
            verified_tube=hull_of_cells(tubes.take(~is_open)) if tubes else None,
        )

    def _attack(self, undecided: Undecided) -> Counterexample | None:
        cells, deadline, slopes = undecided.cells, undecided.deadline, undecided.failing_slopes()
        corners = None if slopes is None else torch.where(slopes > 0, *cells)
        attack = self.falsifier.attack(cells, deadline, thorough=False, hints=corners)
        if attack.counterexample:
            return attack.counterexample
        # The attack's loose solves may miss a cell whose bounds say that all of it violates.
        highest = self.spec.combine(undecided.bounds.box.upper[:, : self.prover.goal.rows])
        margin, place = highest.nan_to_num(torch.inf).min(0)
        if not margin < 0:
            return None
        cell = cells.take(place[None])
        return self.falsifier.confirm(cell.ball().centre, cell, deadline, quick=False)

    def _attack_and_branch(
        self, margins: MarginBounds, shares: Tensor, deadline: Deadline
    ) -> tuple[MarginBounds, Counterexample | None]:
        """Take the undecided cells one by one, worst first, until one stays undecided."""
        for place in margins.lower.argsort(stable=True).tolist():
            is_whole = shares[place] == 1
            if margins.lower[place] >= 0 or (self.prover.relu_network is None and not is_whole):
                break
            cell = margins.cells.take(slice(place, place + 1))
            if found := self.attack_rows(cell, deadline):
                return margins, found
            margins = self.prover.branch(margins, place, deadline)
            if not margins.lower[place] >= 0:
                found = self.attack_rows(cell, deadline, thorough=True) if is_whole else None
                return margins, found
        return margins, None
