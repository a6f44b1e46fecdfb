"""Fewer columns of noise: nearly parallel ones merge, and short ones join an ellipsoid.

A `metric` weighs the squares of a column's entries. Any choice of columns is sound.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.rounding import gamma, outward
from torchnodev.bounds.flows.relaxed.wide.series import radii_of

_LOSS = 2.0  # About how much wider a column reads once it is in the ellipsoid.


def reduced(
    columns: Tensor, count: int, shapes: list[Tensor], metric: Tensor
) -> tuple[Tensor, Tensor]:
    """About `count` columns and a factor, which hold these columns and the ellipsoids' `shapes`."""
    if columns.shape[1] > count:
        columns, others, error = _merged(columns, count, metric)
        shapes = [*shapes, ellipsoid.around(others.T, metric[None])]
        shapes.append(ellipsoid.around_box(error, metric))
    return columns, summed(shapes, metric)


def summed(shapes: list[Tensor], metric: Tensor) -> Tensor:
    """A factor round the sum of ellipsoids."""
    return ellipsoid.factor_of(ellipsoid.total(shapes, metric[None]))


def _merged(columns: Tensor, count: int, metric: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The columns that stay, the others, and a box for the rounding.

    A column b that leaves is c a + (b − c a), for a column a that stays. So a grows by the share
    |c|, and only the difference joins the others.
    """
    staying, leaving, targets, shares, short = _choose(columns.detach(), count, metric)
    kept = columns.index_select(1, staying)
    differences = columns.index_select(1, leaving) - kept.index_select(1, targets) * shares
    kept = kept * outward(shares.new_ones(len(staying)).index_add(0, targets, shares.abs()))
    error = outward((radii_of(kept) + radii_of(differences)) * gamma(2))
    return kept, torch.cat([differences, columns.index_select(1, short)], 1), error


@torch.no_grad()
def _choose(columns: Tensor, count: int, metric: Tensor) -> tuple[Tensor, ...]:
    """Those that stay, those that merge with their targets and shares, and the shortest."""
    lengths, order = (metric @ columns.square()).sqrt().sort(descending=True)
    order, short = order.tensor_split([2 * count])
    lengths = lengths[: len(order)] + 1e-300
    directions = (columns.index_select(1, order) * metric.sqrt()[:, None] / lengths).float()
    cosines = (directions.T @ directions).tril_(-1)  # With each longer column.
    targets = cosines.abs().argmax(1) if count else order
    cosine = cosines.gather(1, targets[:, None])[:, 0].to(lengths).nan_to_num(0.0)
    loss = cosine.abs() + _LOSS * (1 - cosine.square()).relu().sqrt()
    leaves = torch.zeros_like(order, dtype=torch.bool)
    leaves[((loss.clamp(max=_LOSS) - 1) * lengths).argsort()[: len(order) - count]] = True
    merges = leaves & (loss < _LOSS)
    leaves[targets[merges]] = False
    merges, places = merges & leaves, (~leaves).cumsum(0) - 1
    shares = (cosine * lengths / lengths[targets])[merges]
    short = torch.cat([order[leaves & ~merges], short])
    return order[~leaves], order[merges], places[targets[merges]], shares, short
