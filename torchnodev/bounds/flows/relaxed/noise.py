"""All the noise of a flow, kept window by window, and read backwards from the end.

What a window carries forwards only serves the units' ranges. The end set gets every generator of
the noise itself, times the transitions of the windows after it, so that nothing wraps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.rounding import matmul_error, outward
from torchnodev.bounds.flows.relaxed.state import State, spread


class Added(NamedTuple):
    """For some cells, a window took the noise n to n @ transition + symbols @ generators."""

    cells: Tensor
    transition: Tensor
    generators: Tensor
    hull: Tensor  # Bounds n.

    def take(self, chosen: Tensor) -> "Added":
        return Added(*(part[chosen] for part in self))


class Noise:
    def __init__(self, cells: Tensor, state: State) -> None:
        self._count, self.windows = len(cells), list[Added]()
        self.restart(cells, state)

    def restart(self, cells: Tensor, state: State) -> None:
        """Forget these cells' windows, and go on from the wider bound that their state has."""
        others = (added.take(~torch.isin(added.cells, cells)) for added in self.windows)
        self.windows = [added for added in others if len(added.cells)]
        hull = ellipsoid.hull(state.shape)
        generators = torch.cat([state.kept, hull[:, 0].diag_embed()], 1)
        self.windows.append(Added(cells, torch.zeros_like(state.shape), generators, hull))

    def generators(self) -> Tensor:
        """The (cells, symbols, states) generators."""
        like = self.windows[0].transition
        size = like.shape[-1]
        later = torch.eye(size, dtype=like.dtype, device=like.device).expand(self._count, -1, -1)
        error, parts = like.new_zeros(self._count, 1, size), []
        for cells, transition, generators, hull in reversed(self.windows):
            own = later[cells]
            # Both products below round in proportion to this.
            sizes = torch.baddbmm(spread(generators), hull, transition.abs())
            error = error.index_add(0, cells, matmul_error(sizes, own))
            later = later.index_copy(0, cells, transition @ own)
            parts.append(generators @ own)
            if len(cells) < self._count:
                blank = like.new_zeros(self._count, *parts[-1].shape[1:])
                parts[-1] = blank.index_copy(0, cells, parts[-1])
        return torch.cat([*parts, outward(error)[:, 0].diag_embed()], 1)
