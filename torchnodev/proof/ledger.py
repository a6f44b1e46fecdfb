"""Which parts of a region are proved. Verified and open cells always cover the region together.

A ledger starts from the whole region, or from stored cells that tile it. After that only `record`
removes an open cell: with a margin of at least 0, or by putting its own parts in its place.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import CutBox, cut_like
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Guarantee
from torchnodev.proof.cells import Cells, gather, tiling
from torchnodev.proof.prover import MarginBounds, Proof, proved


@dataclass(frozen=True, eq=False)
class Ledger:
    """Each step gives a new ledger, so an interrupt cannot leave one half changed."""

    region: Box
    queue: Cells  # Open, and waiting to be bounded.
    stuck: Cells  # Open, and bounded in vain. They were not halved.
    verified: tuple[Cells, ...]
    running: tuple[Cells, ...] = ()  # Open, and with a worker until its answer is recorded.
    outputs: tuple[Box, ...] = ()  # Bounds on the model's output over the verified cells.
    guarantee: Guarantee | None = None  # The weakest among the verified cells.

    @classmethod
    def fresh(cls, region: Box) -> "Ledger":
        whole = Cells.of(region)
        return cls(region, whole, whole.take(slice(0)), (whole.take(slice(0)),))

    @classmethod
    def tiled(cls, region: Box, boxes: Box) -> "Ledger | None":
        """With stored cells, all of them open. None unless they tile the region."""
        cells = tiling(boxes, region)
        return None if cells is None else replace(cls.fresh(region), queue=cells)

    def trusting(self, margins: Tensor, outputs: Box, guarantee: Guarantee) -> "Ledger":
        """Take a file's word for the queue's margins, and for the outputs of its first cells.

        The caller must have checked that the file is of this graph, property and region.
        """
        cells, count = self.queue._replace(margin=margins), len(outputs.lower)
        if not count:
            return replace(self, queue=cells)
        stored = cells.take(slice(count))
        ledger = replace(self, queue=cells.take(slice(count, None)), running=(stored,))
        bounds = MarginBounds(cut_like(stored.box, self.region), stored.margin, outputs, guarantee)
        return ledger.record(stored, bounds, torch.full((count, 1), -1, device=margins.device))

    @property
    def open_count(self) -> int:
        return sum(cells.number for cells in (self.queue, *self.running, self.stuck))

    def open_cells(self) -> Cells:
        return gather([self.queue, *self.running, self.stuck])

    def hand_out(self, places: Tensor) -> tuple["Ledger", Cells]:
        """Move some cells from the queue to `running`. The rest are sorted, worst margin first."""
        order, batch = self.queue.margin.argsort(stable=True), self.queue.take(places)
        waiting = self.queue.take(order[~torch.isin(order, places)])
        return replace(self, queue=waiting, running=(*self.running, batch)), batch

    def record(self, batch: Cells, bounds: MarginBounds, sides: Tensor) -> "Ledger":
        """Enter the bounds on a running batch, and cut its unproved cells across `sides`.

        `sides` is (cells, rounds), as for `Cells.cut`. The parts go to the end of the queue.
        """
        if not _is_same(bounds.cells, cut_like(batch.box, self.region)):
            raise ValueError("the bounds are of other cells than those that were handed out")
        cells = batch._replace(margin=bounds.lower)
        holds = cells.margin >= 0  # NaN fails this.
        rest, sides = cells.take(~holds), sides[~holds]
        can = rest.can_halve(sides[:, 0])
        parts, _ = rest.take(can).cut(sides[can], self.region)
        may_weaken = holds.any() and self.guarantee != "numerical"
        return Ledger(
            self.region,
            queue=gather([self.queue, parts]),
            stuck=gather([self.stuck, rest.take(~can)]),
            verified=(*self.verified, cells.take(holds)),
            running=tuple(other for other in self.running if other is not batch),
            outputs=(*self.outputs, bounds.outputs.take(holds)),
            guarantee=bounds.guarantee if may_weaken else self.guarantee,
        )

    def proof(self) -> Proof | None:
        """For the whole region, once no cell is open."""
        if self.open_count or self.guarantee is None:
            return None
        margins = torch.cat([cells.margin for cells in self.verified])
        return proved(margins.min().item(), self.guarantee)


def _is_same(left: Box, right: Box) -> bool:
    """Whether they have the same corners and the same balls."""
    if isinstance(left, CutBox) and isinstance(right, CutBox):
        own, other = ([*box, *box.balls[:3]] for box in (left, right))
        return left.balls.orders == right.balls.orders and all(map(torch.equal, own, other))
    return type(left) is type(right) and all(map(torch.equal, left, right))
