"""Fewer columns of noise: nearly parallel ones merge, and short ones join an ellipsoid.

A `metric` weighs the squares of a column's entries. Any choice of columns is sound.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.rounding import gamma, outward
from torchnodev.bounds.flows.relaxed.wide.series import radii_of


class Merges(NamedTuple):
    """Which columns stay, and which merge with one of those. All others join the ellipsoid."""

    staying: Tensor
    leaving: Tensor
    targets: Tensor  # For each that leaves, a place among those that stay.
    shares: Tensor


Choose = Callable[[Tensor, Tensor], Merges | None]  # From the columns and the metric.


def reduced(
    columns: Tensor, choose: Choose, shapes: list[Tensor], metric: Tensor
) -> tuple[Tensor, Tensor]:
    """Fewer columns and a factor, which hold these columns and the ellipsoids' `shapes`."""
    if (merges := choose(columns.detach(), metric)) is not None:
        columns, others, error = _merged(columns, merges)
        shapes = [*shapes, ellipsoid.around(others.T, metric[None])]
        shapes.append(ellipsoid.around_box(error, metric))
    return columns, summed(shapes, metric)


def summed(shapes: list[Tensor], metric: Tensor) -> Tensor:
    """A factor round the sum of ellipsoids."""
    return ellipsoid.factor_of(ellipsoid.total(shapes, metric[None]))


def _merged(columns: Tensor, merges: Merges) -> tuple[Tensor, Tensor, Tensor]:
    """The columns that stay, the others, and a box for the rounding.

    A column b that leaves is c a + (b − c a), for a column a that stays. So a grows by the share
    |c|, and only the difference joins the others.
    """
    staying, leaving, targets, shares = merges
    is_short = torch.ones_like(columns[0], dtype=torch.bool)
    is_short[staying] = is_short[leaving] = False
    kept = columns.index_select(1, staying)
    differences = columns.index_select(1, leaving) - kept.index_select(1, targets) * shares
    kept = kept * outward(shares.new_ones(len(staying)).index_add(0, targets, shares.abs()))
    # A column that stays meets two roundings, in c a and in growing, and a difference one.
    error = outward((radii_of(kept) + radii_of(differences)) * gamma(2))
    return kept, torch.cat([differences, columns[:, is_short]], 1), error
