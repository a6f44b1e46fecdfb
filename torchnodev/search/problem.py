"""The work on one batch of cells: bound them, attack what stays undecided, and halve it."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import CutBox, cut_like, pulled_in
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.auto import name_of_choice
from torchnodev.bounds.crown.method import CrownMethod
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.crown.tightening import tighten
from torchnodev.bounds.limits import SMALL_STATE
from torchnodev.bounds.margins import with_margins
from torchnodev.bounds.method import Goal, Method
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph
from torchnodev.properties.base import Property
from torchnodev.properties.specification import Specification
from torchnodev.search.attack.disturbed import DisturbedFalsifier
from torchnodev.search.attack.falsifier import Counterexample, Falsifier
from torchnodev.search.attack.targeted import TargetedAttack
from torchnodev.search.inputs import Inputs
from torchnodev.search.refining.cells import Cells, gather
from torchnodev.search.refining.slices import Slices, hull_of_cells
from torchnodev.search.sizes import require_room_for_rows
from torchnodev.search.splits.rule import Undecided
from torchnodev.search.splits.table import SPLITS, require_compatible

_FEW_INPUTS = 16  # With more, branching on ReLUs beats halving inputs.


class Examined(NamedTuple):
    """What became of a batch. `verified`, `halves` and `stuck` together cover it."""

    verified: Cells
    halves: Cells
    stuck: Cells  # Undecided, and too small to halve.
    verified_outputs: Box
    outputs: Box  # For each cell of the batch.
    counterexample: Counterexample | None
    reach_calls: int
    # For a property with clauses, the hulls over time of the whole batch and of `verified`.
    tube: Box | None = None
    verified_tube: Box | None = None
    method_used: str | None = None
    size_limit: str | None = None
    is_coarse: bool = False  # Whether some cell had to do with interval bounds.


@dataclass(frozen=True)
class Problem:
    graph: Graph
    property: Property
    method_name: str
    split_name: str
    seed: int
    device: torch.device
    inputs: Inputs | None = None  # Needed if they are more than one box.

    def __post_init__(self) -> None:
        require_compatible(self.method_name, self.split_name)
        require_room_for_rows(self.graph, self.property)

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds its own method and falsifier, which hold state."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def spec(self) -> Specification:
        like = torch.zeros((), dtype=torch.float64, device=self.device)
        return Specification(self.graph, self.property, like)

    @cached_property
    def method(self) -> Method:
        graph = with_margins(self.spec.graph, self.spec.rows)
        return METHODS[self.method_name](graph, self.spec.rows.bias)

    @cached_property
    def falsifier(self) -> Falsifier | DisturbedFalsifier:
        if self.graph.is_disturbed:
            return DisturbedFalsifier(self.graph, self.property, self.seed)
        return Falsifier(self.spec, self.seed)

    @cached_property
    def _targeted(self) -> TargetedAttack:
        return TargetedAttack(self.spec, self.seed)

    @cached_property
    def slices(self) -> Slices | None:
        return Slices(self.spec) if self.spec.clauses else None

    @cached_property
    def goal(self) -> Goal:
        return Goal(len(self.spec.rows.bias), self.spec.combine)

    @cached_property
    def _region(self) -> Box | None:
        return None if self.inputs is None else self.inputs.region

    def cut(self, cells: Box) -> Box:
        """The cells, cut to the inputs' balls."""
        return cut_like(cells, self._region)

    def middle(self, cells: Box) -> Tensor:
        """A point of each cell that is an input, and near the cell's centre."""
        return pulled_in(self.cut(cells), torch.lerp(*cells, 0.5))

    def method_used(self) -> str:
        """The method's name, and for `auto` that of the one it has come to in this process."""
        return name_of_choice(self.method) if self.method_name == "auto" else self.method_name

    def margin(self, cells: Box, deadline: Deadline) -> Tensor:
        """A lower bound on each cell's margin. The property is proved where it is ≥ 0."""
        box = self.method.bound_for_goal(cells, self.goal, deadline).box
        return self.spec.combine(self.goal.values(box))

    def tube(self, cells: Box, deadline: Deadline) -> Box | None:
        """The hull of the cells' states and margins over time, for a property with clauses."""
        if self.slices is None:
            return None
        bounds = self.method.bound_for_goal(cells, self.goal, deadline)
        return hull_of_cells(self.slices.read(bounds, self.goal.rows))

    @cached_property
    def _branchable(self) -> Network | None:
        if self.spec.clauses:  # Branching sees only their placeholders.
            return None
        method = self.method
        return (
            method.network if isinstance(method, CrownMethod) and method.network.has_relus else None
        )

    def has_few_inputs(self, cells: Box) -> bool:
        """Whether so few inputs vary that halving them pays."""
        most = SMALL_STATE if self._branchable is None else _FEW_INPUTS
        return int((cells.lower < cells.upper).any(0).sum()) <= most

    def attack_rows(
        self, cell: Box, deadline: Deadline, *, thorough: bool = False
    ) -> Counterexample | None:
        """Attack each row of the property in a (1, inputs) cell."""
        # The targeted attack sees only the clauses' placeholders, and the disturbances' centres.
        if self.spec.clauses or self.graph.is_disturbed:
            return self.falsifier.attack(cell, deadline, thorough=True).counterexample
        points = self._targeted.candidates(cell, deadline, thorough=thorough)
        return self.falsifier.confirm(points, cell, deadline, quick=True)

    def branched_margin(self, cell: Box, deadline: Deadline) -> float:
        """A lower bound on a (1, inputs) cell's margin by branching on ReLUs, or −∞ without it."""
        if self._branchable is None:
            return -math.inf
        return float(self.goal.combine(tighten(self._branchable, cell, self.goal, deadline)))

    def examine(self, cells: Cells, deadline: Deadline, region: Box | None = None) -> Examined:
        """`region` is the cell that all are parts of, if the problem has no inputs of its own."""
        region = region or self._region
        bounds = self.method.bound_for_goal(cut_like(cells.box, region), self.goal, deadline)
        rows, values = self.goal.rows, self.goal.values(bounds.box)
        cells = cells._replace(margin=self.spec.combine(values))
        counterexample = None
        if not self.has_few_inputs(cells.box):
            cells, counterexample = self._examine_singly(cells, region, deadline)
        proved = cells.margin >= 0
        outputs = Box(*(end[:, rows : rows + self.spec.outputs] for end in bounds.box))
        rest = cells.take(~proved)
        halves, stuck = rest, rest.take(slice(0))
        if rest.number and counterexample is None:
            failing = (values == self.spec.combine(values)[:, None]).int().argmax(1)[~proved]
            box = cut_like(rest.box, region)
            undecided = Undecided(
                box, bounds.take(~proved), failing, self.method, deadline, self.graph
            )
            hints = _worst_corners(undecided)
            attack = self.falsifier.attack(box, deadline, thorough=False, hints=hints)
            counterexample = attack.counterexample or self._confirm_doomed(undecided)
            scores = SPLITS[self.split_name](undecided)
            halves, stuck = _halve(rest, scores, region, self._quartered_share)
        verified = cells.take(proved)
        examined = Examined(
            verified, halves, stuck, outputs.take(proved), outputs, counterexample, cells.number
        )._replace(
            method_used=self.method_used(),
            size_limit=self.method.size_limit,
            is_coarse=self.method.size_limit is not None or bounds.has_lost_slopes(),
        )
        if self.slices is None:
            return examined
        tubes = self.slices.read(bounds, rows)
        return examined._replace(
            tube=hull_of_cells(tubes), verified_tube=hull_of_cells(tubes.take(proved))
        )

    @property
    def _quartered_share(self) -> float:
        """A call on a few cells of a long loop is all overhead, so the first cuts come in pairs."""
        return 1 / 16 if self.graph.is_long_loop and self.split_name == "auto" else math.inf

    def _confirm_doomed(self, undecided: Undecided) -> Counterexample | None:
        """Replay a cell whose bounds say that it all violates, which a loose solve may miss."""
        highest = self.spec.combine(undecided.bounds.box.upper[:, : self.goal.rows])
        margin, row = highest.nan_to_num(math.inf).min(0)
        if not margin < 0:
            return None
        cell = undecided.cells.take(row[None])
        return self.falsifier.confirm(cell.ball().centre, cell, undecided.deadline, quick=False)

    def _examine_singly(
        self, cells: Cells, region: Box | None, deadline: Deadline
    ) -> tuple[Cells, Counterexample | None]:
        """Attack and branch on undecided cells, worst first, until one withstands both."""
        margins, found = cells.margin.clone(), None
        for row in margins.argsort(stable=True).tolist():
            if margins[row] >= 0 or (self._branchable is None and cells.share[row] < 1):
                break
            cell = cut_like(cells.box.take(slice(row, row + 1)), region)
            if found := self.attack_rows(cell, deadline):
                break
            margins[row] = max(float(margins[row]), self.branched_margin(cell, deadline))
            if not margins[row] >= 0:
                if cells.share[row] == 1:
                    found = self.attack_rows(cell, deadline, thorough=True)
                break
        return cells._replace(margin=margins), found


def _worst_corners(undecided: Undecided) -> Tensor | None:
    slopes = undecided.failing_slopes()
    return None if slopes is None else torch.where(slopes > 0, *undecided.cells)


def _halve(
    cells: Cells, scores: Tensor, region: Box | None, quartered_share: float
) -> tuple[Cells, Cells]:
    """The halves, and the cells that have no side left to halve.

    Cells with at least `quartered_share` of a plain box are halved twice.
    """
    possible = cells.divisible().any(1)
    stuck, cells, scores = cells.take(~possible), cells.take(possible), scores[possible]
    sides = cells.best_sides(scores)
    if isinstance(region, CutBox):
        return cells.halves_within(sides, region), stuck
    halves = cells.bisect(sides)
    again = (2 * halves.share >= quartered_share) & halves.divisible().any(1)
    scores = scores.scatter_reduce(1, sides[:, None], torch.full_like(scores, 0.5), "prod")
    quarters = halves.take(again).bisect(halves.best_sides(scores.repeat(2, 1))[again])
    return gather([halves.take(~again), quarters]), stuck
