"""The TNODEV paper's ING: halve the side along which the output's width changes fastest.

As published it ignores the sides' lengths, so it can halve one side for ever.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.limits import CHUNK_ENTRIES
from torchnodev.search.splits.rule import Undecided

_STEP = 1e-4  # Of the finite differences, relative to 1 + |centre|.
_NOISE = 1e-11  # A smaller relative change in the width counts as none.


def ing(undecided: Undecided) -> Tensor:
    """|∂w/∂c|: w is the sum of the output's widths, and c the cell's centre."""
    cells = undecided.cells
    inputs = cells.lower.shape[1]
    chunk = max(CHUNK_ENTRIES // (inputs * (inputs + 1)), 1)
    return torch.cat([_gradient(undecided, part) for part in cells.chunks(chunk)])


def _gradient(undecided: Undecided, cells: Box) -> Tensor:
    count, inputs = cells.lower.shape
    steps = _STEP * (1 + cells.ball().centre.abs())
    # The cell itself is the last probe, so that all share a solver's steps and their error.
    moves = torch.nn.functional.pad(steps.diag_embed(), (0, 0, 0, 1))
    probes = Box(*((end[:, None] + moves).flatten(0, 1) for end in cells))
    lower, upper = undecided.method.bound(probes, undecided.deadline).box
    # The property's margins come before the model's own output.
    widths = (upper - lower)[:, -undecided.graph.output_size :].sum(1).reshape(count, inputs + 1)
    changes = (widths[:, :-1] - widths[:, -1:]).abs()
    return changes.masked_fill(changes <= _NOISE * widths[:, -1:], 0) / steps
