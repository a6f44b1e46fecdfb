"""What a split rule sees, and what it gives."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds, Method
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Graph


class Undecided(NamedTuple):
    """Cells with their bounds, and for each the output whose lower bound fails the property."""

    cells: Box
    bounds: Bounds
    failing: Tensor
    method: Method
    deadline: Deadline
    graph: Graph  # The model's own. The method's has the margins in front of its output.

    def failing_slopes(self) -> Tensor | None:
        """The failing output's (cells, inputs) change from a cell's centre to each side."""
        if self.bounds.linear is None:
            return None
        rows = torch.arange(len(self.failing), device=self.failing.device)
        return self.bounds.linear.slopes[rows, :, self.failing]


# Gives each side of each cell a score. The highest is halved, and the first among equals.
SplitRule = Callable[[Undecided], Tensor]
