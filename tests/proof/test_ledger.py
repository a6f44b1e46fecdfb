"""Whatever is proposed, a ledger covers its region, and only margins of 0 or more close cells."""

import math
import re
from pathlib import Path

import pytest
import torch

import torchnodev as nv
from torchnodev.arithmetic.cut_boxes import cut_like, in_balls
from torchnodev.arithmetic.rounding import Box
from torchnodev.proof.cells import gather
from torchnodev.proof.ledger import Ledger
from torchnodev.proof.prover import MarginBounds, Proof, proved
from torchnodev.proof.regions import cut_to_balls

# The last side is a single number, so it cannot be halved.
BOX = Box(*torch.tensor([[[-1, -1, 0.3]], [[1, 1, 0.3]]], dtype=torch.float64))
BALL = cut_to_balls(BOX, [nv.NormBall([0.0, 0.0, 0.3], 1.0, p=1)], 1)
FIRST_SIDE = torch.zeros(1, 1, dtype=torch.long)


def bounds_on(cells, region, margins, guarantee="proved"):
    margins = torch.as_tensor(margins, dtype=torch.float64).expand(cells.number)
    return MarginBounds(cut_like(cells.box, region), margins, cells.box, guarantee)


def record(ledger, margin, guarantee="proved"):
    """Answer the queue's first cell."""
    ledger, batch = ledger.hand_out(torch.tensor([0]))
    return ledger.record(batch, bounds_on(batch, ledger.region, margin, guarantee), FIRST_SIDE)


@pytest.mark.parametrize("region", [BOX, BALL], ids=["box", "ball"])
def test_any_sides_leave_the_region_covered(region):
    points = torch.lerp(*region, torch.rand(2000, 1, 3, dtype=torch.float64))
    points = points[in_balls(region, points)[:, 0]]
    ledger = Ledger.fresh(region)
    for _ in range(3):
        ledger = record(ledger, -1)
    for _ in range(25):
        ledger, batch = ledger.hand_out(torch.randperm(ledger.queue.number)[:3])
        margins = torch.tensor([-1, -1, -1, math.nan, 0.0])[torch.randint(5, (batch.number,))]
        sides = torch.tensor([0, 0, 0, 1, 1, 1, 2, -1, 99])[torch.randint(9, (batch.number, 2))]
        ledger = ledger.record(batch, bounds_on(batch, region, margins), sides)
        cells = gather([*ledger.verified, ledger.open_cells()])
        assert ((cells.lower <= points) & (points <= cells.upper)).all(2).any(1).all()
        assert cells.share.sum() == 1 and (gather(ledger.verified).margin == 0).all()
    assert cells.number > 30 and ledger.stuck.number and ledger.proof() is None
    assert Ledger.tiled(region, cells.box).open_count == cells.number
    assert Ledger.tiled(region, cells.box.take(slice(1, None))) is None


@pytest.mark.parametrize("margin", [math.nan, -math.inf, -5e-324])
def test_a_margin_that_is_not_at_least_0_proves_nothing(margin):
    assert proved(margin, "proved") is None
    assert record(Ledger.fresh(BOX), margin).proof() is None


def test_a_proof_has_the_least_margin_and_the_weakest_guarantee():
    halved = record(Ledger.fresh(BOX), -1, "numerical")
    assert record(record(halved, 2), 0).proof() == Proof(0, "proved")
    assert record(record(halved, 2, "numerical"), 3).proof() == Proof(2, "numerical")
    assert record(record(halved, 2), 3, "numerical").proof() == Proof(2, "numerical")


def test_a_cell_that_is_with_a_worker_is_still_open():
    ledger, _ = record(record(Ledger.fresh(BOX), -1), 1).hand_out(torch.tensor([0]))
    assert ledger.queue.number == 0 and ledger.proof() is None


def test_bounds_on_other_cells_or_in_another_ball_are_refused():
    ledger, batch = Ledger.fresh(BOX).hand_out(torch.tensor([0]))
    half = batch.cut(FIRST_SIDE, BOX)[0].take(slice(1))
    for bounds in bounds_on(half, BOX, 1), bounds_on(batch, BALL, 1):
        with pytest.raises(ValueError, match="other cells"):
            ledger.record(batch, bounds, FIRST_SIDE)


@pytest.mark.parametrize(
    ("making", "place"),
    [
        (r"Proof\(|prover import .*\bproved", "proof"),
        (r"MarginBounds\(|Ledger\(", "proof"),
        (r"Counterexample\(", "search/attack/replay.py"),
    ],
)
def test_evidence_is_made_in_one_place(making, place):
    root = Path(nv.__file__).parent
    makers = [path for path in root.rglob("*.py") if re.search(rf"\b({making})", path.read_text())]
    assert makers and [path for path in makers if not path.is_relative_to(root / place)] == []
