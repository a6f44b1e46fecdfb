"""Fewer symbols for a zonotope of few entries, by merging generators that are almost parallel.

A generator g is a h + r for any other generator h and any number a. So h can stand for both once
it is 1 + |a| times as long, and only the small r is boxed. A box round g itself would undo what a
feedback loop contracts, since it forgets how the entries move together.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import gamma, round_up
from torchnodev.arithmetic.zonotope import Zonotope

_ROUNDS = 3  # How many kept generators may take a part of each dropped one.
# Parallel generators tie. This share decides, since rounding would make a cell depend on its batch.
_TIE = 1e-4


def merged(zonotope: Zonotope, protected: int, most: int) -> Zonotope:
    """Keep the first `protected` symbols and `most` others, which take on a new meaning."""
    if zonotope.symbols <= protected + most:
        return zonotope
    first, others = zonotope.generators.tensor_split([protected], 1)
    whitening = _whitening(others)
    order = _loss(others, whitening).argsort(dim=1, descending=True, stable=True)
    kept, dropped = _pick(others, order).tensor_split([most], 1)
    rest, stretch = dropped, torch.ones_like(kept[..., 0])
    for _ in range(_ROUNDS):
        partners, factors = _partners(rest, kept, whitening)
        rest = rest - factors[..., None] * _pick(kept, partners)
        stretch = stretch.scatter_add(1, partners, factors.abs())
    kept = kept * round_up(stretch, _ROUNDS * zonotope.symbols)[..., None]
    # Each round multiplies and subtracts, and the stretch is one more product.
    rounding = gamma(2 * _ROUNDS + 1) * (dropped.abs().sum(1) + kept.abs().sum(1))
    slack = round_up(zonotope.slack + rest.abs().sum(1) + rounding, 2 * _ROUNDS * zonotope.symbols)
    return Zonotope(zonotope.centre, torch.cat([first, kept], 1), slack)


def _pick(generators: Tensor, places: Tensor) -> Tensor:
    return generators.gather(1, places[..., None].expand(-1, -1, generators.shape[2]))


# Any partners and factors are sound, so nothing below needs to mind its rounding.


@torch.no_grad()
def _whitening(generators: Tensor) -> Tensor:
    """A (cells, size, size) map to coordinates in which the generators spread evenly."""
    spread = generators.abs().sum(1, keepdim=True)
    scale = spread + 1e-6 * spread.mean(2, keepdim=True)
    scaled = generators / scale
    identity = torch.eye(scale.shape[2]).to(scale)
    root = torch.linalg.cholesky_ex(scaled.mT @ scaled + 1e-6 * identity).L
    return torch.linalg.solve_triangular(root, identity / scale, upper=False).mT


def _boxed_length(generators: Tensor, whitening: Tensor) -> Tensor:
    return (generators.abs() @ whitening.norm(dim=2, keepdim=True))[..., 0]


@torch.no_grad()
def _loss(generators: Tensor, whitening: Tensor) -> Tensor:
    """About how much length it adds to box a generator, or to merge it into a longer one."""
    white = generators @ whitening
    lengths = white.norm(dim=2)
    units = (white / lengths[..., None]).nan_to_num()
    # In a chain of neighbours each would count on the next, and all be dropped. Multiples of the
    # golden ratio stir the order, so that the chain is thinned evenly.
    ranks = lengths.argsort(dim=1, descending=True, stable=True).argsort(1)
    stirred = lengths * (1 + 3 * (0.618034 * ranks).frac())
    is_longer = stirred[:, None] > stirred[..., None]
    cosines = (units @ units.mT).abs_().mul_(is_longer).amax(2)
    merging = lengths * (1 - cosines.square()).relu().sqrt()
    return merging.minimum(_boxed_length(generators, whitening) - lengths) + _TIE * lengths


@torch.no_grad()
def _partners(dropped: Tensor, kept: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """The most parallel kept generator, and its factor, which is 0 where a box is better."""
    white = kept @ whitening
    lengths = white.norm(dim=2)
    along = dropped @ whitening @ (white / lengths[..., None]).nan_to_num().mT
    partners = (along.abs() * torch.linspace(1, 1 - _TIE, kept.shape[1]).to(along)).argmax(2)
    along = along.gather(2, partners[..., None])[..., 0]
    factors = along / lengths.gather(1, partners)
    rest = dropped - factors[..., None] * _pick(kept, partners)
    length = along.abs() + _boxed_length(rest, whitening)
    gains = length < (1 - _TIE) * _boxed_length(dropped, whitening)
    return partners, factors.where(gains, 0.0)
