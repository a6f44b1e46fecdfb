"""Which generators to merge into which. Any plan is sound, so nothing here minds its rounding."""

import torch
from torch import Tensor

from torchnodev.arithmetic.merging import Plan, pick

_ROUNDS = 3  # How many kept generators may take a part of each dropped one.
# Parallel generators tie. This share decides, since rounding would make a cell depend on its batch.
_TIE = 1e-4


@torch.no_grad()
def plan_merge(generators: Tensor, most: int) -> Plan:
    whitening = _whitening(generators)
    losses, rounds = _loss(generators, whitening), []
    kept, rest = Plan(losses, []).divide(generators, most)
    for _ in range(_ROUNDS):
        partners, factors = _partners(rest, kept, whitening)
        rest = rest - factors[..., None] * pick(kept, partners)
        rounds.append((partners, factors))
    return Plan(losses, rounds)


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


def _loss(generators: Tensor, whitening: Tensor) -> Tensor:
    """About how much length it adds to box a generator, or to merge it into a longer one."""
    white = generators @ whitening
    lengths = white.norm(dim=2)
    units = (white / lengths[..., None]).nan_to_num()
    # In a chain of neighbours each would count on the next, and all be dropped. Multiples of the
    # golden ratio vary the order, so that the chain is thinned evenly.
    ranks = lengths.argsort(dim=1, descending=True, stable=True).argsort(1)
    varied = lengths * (1 + 3 * (0.618034 * ranks).frac())
    is_longer = varied[:, None] > varied[..., None]
    cosines = (units @ units.mT).abs_().mul_(is_longer).amax(2)
    merging = lengths * (1 - cosines.square()).relu().sqrt()
    return merging.minimum(_boxed_length(generators, whitening) - lengths) + _TIE * lengths


def _partners(dropped: Tensor, kept: Tensor, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """The most parallel kept generator, and its factor, which is 0 where a box is better."""
    white = kept @ whitening
    lengths = white.norm(dim=2)
    along = dropped @ whitening @ (white / lengths[..., None]).nan_to_num().mT
    partners = (along.abs() * torch.linspace(1, 1 - _TIE, kept.shape[1]).to(along)).argmax(2)
    along = along.gather(2, partners[..., None])[..., 0]
    factors = along / lengths.gather(1, partners)
    rest = dropped - factors[..., None] * pick(kept, partners)
    length = along.abs() + _boxed_length(rest, whitening)
    gains = length < (1 - _TIE) * _boxed_length(dropped, whitening)
    return partners, factors.where(gains, 0.0)
