"""Taking up a search where an UNKNOWN result left it."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.results.files import load
from torchnodev.results.result import Result, Verdict
from torchnodev.search.problem import Problem
from torchnodev.search.refining.cells import Cells, Ledger


def earlier_result(resume: Any) -> Result:
    earlier = load(resume) if isinstance(resume, str | os.PathLike) else resume
    if not isinstance(earlier, Result):
        raise SpecificationError(
            f"resume must be a Result or the path of a saved one, not a {type(earlier).__name__}."
        )
    if earlier.verdict != Verdict.UNKNOWN:
        raise SpecificationError(
            f"Only an UNKNOWN result can be resumed, and this one is {earlier.verdict}. "
            "Leave out resume."
        )
    return earlier


def restore(earlier: Result, problem: Problem, whole: Box) -> Ledger:
    """The earlier search's ledger, if it is of this problem and its cells tile the box."""
    device = whole.lower.device
    ends = zip(earlier.inputs.box(), whole, strict=True)
    same = {
        "box": all(torch.equal(old.flatten().to(device), new.flatten()) for old, new in ends),
        "model": earlier.fingerprint == fingerprint(problem.graph),
        "property": earlier.property.to_data() == problem.property.to_data(),
    }
    if others := [name for name, agrees in same.items() if not agrees]:
        raise SpecificationError(
            f"The result to resume is of another {' and another '.join(others)}. "
            "Pass what it was made with, or leave out resume."
        )

    verified, undecided = earlier.cells.box(), earlier.open_cells.box()
    if any(part.lower.shape[1:] != whole.lower.shape[1:] for part in (verified, undecided)):
        raise _damaged("its cells do not have the box's size")
    count = len(verified.lower)
    if not len(undecided.lower):
        raise _damaged("it has no open cell")
    outputs = []
    if count:
        enclosures = earlier.cell_enclosures
        if enclosures is None or enclosures.shape != (count, problem.graph.output_size):
            raise _damaged("its enclosures do not match its cells")
        outputs.append(Box(*(end.to(device) for end in enclosures.box())))

    lower, upper = (torch.cat(pair).to(device) for pair in zip(verified, undecided, strict=True))
    shares = _shares(Box(lower, upper), whole)
    # Only the least margin of each kind is kept, and it bounds every cell of that kind.
    margins = torch.full_like(shares, -torch.inf if earlier.margin is None else earlier.margin)
    margins[:count] = earlier.cells_margin or 0.0
    cells = Cells(lower, upper, shares, margins)
    queue, done = cells.take(slice(count, None)), cells.take(slice(count))
    tube = _verified_tube(earlier, problem) if count else None
    return Ledger(queue, (done,), tuple(outputs), verified_tube=tube)


def _verified_tube(earlier: Result, problem: Problem) -> Box | None:
    if problem.slices is None:
        return None
    if earlier.cells_tube is None or earlier.cells_tube.box().lower.shape != problem.slices.shape:
        raise _damaged("its tube does not match its property")
    return Box(*(end.to(problem.device) for end in earlier.cells_tube.box()))


def _shares(cells: Box, whole: Box) -> Tensor:
    """Each cell's share of the box, found by halving the box again until every part is one cell.

    That shows the tiling exactly, where a sum of volumes would miss a sliver or an overlap.
    """
    lowers, uppers = (end.numpy(force=True) for end in cells)
    shares = np.zeros(len(lowers))
    start, end = (side[0].numpy(force=True) for side in whole)
    parts = [(start, end, np.arange(len(lowers)), 1.0)]
    while parts:
        lower, upper, rows, share = parts.pop()
        if len(rows) == 1 and (lowers[rows] == lower).all() and (uppers[rows] == upper).all():
            shares[rows] = share
            continue
        middle = upper - (upper - lower) / 2  # As `Cells.middle` rounds it.
        below, above = uppers[rows] <= middle, lowers[rows] >= middle
        cuts = (below != above).all(0) & below.any(0) & above.any(0)
        cuts &= (lower < middle) & (middle < upper)
        if not cuts.any():
            raise _damaged("its cells do not tile the box")
        side = cuts.argmax()
        cut = np.arange(len(middle)) == side
        parts.append((lower, np.where(cut, middle, upper), rows[below[:, side]], share / 2))
        parts.append((np.where(cut, middle, lower), upper, rows[above[:, side]], share / 2))
    return torch.from_numpy(shares).to(whole.lower.device)


def _damaged(cause: str) -> SpecificationError:
    return SpecificationError(
        f"The result to resume is damaged: {cause}. Use an unedited one, or leave out resume."
    )
