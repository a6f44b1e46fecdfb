"""Points spread over cells."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.ball_search import pulled_in
from torchnodev.arithmetic.rounding import Box


def scattered_points(cells: Box, pairs: int, inner: int, generator: torch.Generator) -> Tensor:
    """(points, cells, size): the centre, up to `pairs` of opposite corners, and inner points."""
    shape = pairs + inner, *cells.lower.shape
    shares = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    shares = shares.to(cells.lower.device)
    corners = shares[:pairs].round()
    wide = (cells.lower < cells.upper).any(0).nonzero()[:, 0]
    if len(wide) <= math.log2(2 * pairs):  # There is room for every corner.
        corners = corners[: 2 ** max(len(wide) - 1, 0)]
        numbers = torch.arange(len(corners), device=wide.device)
        for bit, coordinate in enumerate(wide):
            corners[:, :, coordinate] = (numbers[:, None] >> bit) & 1
    shares = torch.cat([torch.full_like(shares[:1], 0.5), corners, 1 - corners, shares[pairs:]])
    return pulled_in(cells, cells.lower * (1 - shares) + cells.upper * shares)
