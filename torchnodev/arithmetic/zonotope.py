"""Zonotopes: sets that are affine in shared symbols, each of which ranges over [−1, 1]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.rounding import Ball, Box, gamma, round_up

# Slack below this share of an entry's size is rounding, and not worth a symbol.
_NEGLIGIBLE = 1e-10
_OUTSTANDING = 0.02  # A share of the entries' mean spread.


@dataclass(frozen=True)
class Zonotope:
    """The vectors centre + symbols @ generators + d with |d| ≤ slack, one set a cell.

    `centre` and `slack` have the shape (cells, size), `generators` (cells, symbols, size).
    Zonotopes share their symbols by place. One with fewer does not depend on the later ones.
    """

    centre: Tensor
    generators: Tensor
    slack: Tensor

    @classmethod
    def from_box(cls, box: Box) -> "Zonotope":
        """Symbol i stands for entry i."""
        centre, radius = box.ball()
        return cls(centre, torch.diag_embed(radius), torch.zeros_like(centre))

    @property
    def symbols(self) -> int:
        return self.generators.shape[1]

    @cached_property
    def spread(self) -> Tensor:
        """How far the symbols move each entry."""
        return round_up(self.generators.abs().sum(1), self.symbols)

    @cached_property
    def size(self) -> Tensor:
        """A bound on |centre| + Σ |generators|, to which a linear map's rounding is relative."""
        return round_up(self.centre.abs() + self.spread, 1)

    def hull(self) -> Box:
        return Ball(self.centre, self.spread + self.slack).box()

    def take(self, cells: Tensor | slice) -> "Zonotope":
        return Zonotope(self.centre[cells], self.generators[cells], self.slack[cells])

    def padded(self, symbols: int) -> Tensor:
        """The generators, with zeros for later symbols."""
        missing = symbols - self.symbols
        return pad(self.generators, (0, 0, 0, missing)) if missing else self.generators

    def _scale(self) -> Tensor:
        """Each entry's size, or a share of the others' where it is zero, as after a ReLU."""
        return self.size + 0.01 * self.size.mean(1, keepdim=True)

    def slack_that_matters(self) -> Tensor:
        """Where the slack is more than rounding."""
        return self.slack > _NEGLIGIBLE * self._scale()

    def with_slack_as_symbols(self, first: int, most: float = math.inf) -> "Zonotope":
        """Give new symbols, from `first` on, to the slack that matters, so that it can cancel.

        If that would take more than `most`, only the slack that stands out gets them.
        """
        matters = self.slack_that_matters()
        if int(matters.sum(1).max()) > most:
            places = self.slack.topk(int(most), dim=1, sorted=False).indices
            is_large = self.slack > _OUTSTANDING * self.spread.mean(1, keepdim=True)
            matters = torch.zeros_like(matters).scatter(1, places, True) & is_large
        count = int(matters.sum(1).max())
        if count == 0:
            return self
        chosen = torch.where(matters, self.slack, 0.0)
        radii, entries = chosen.topk(count, dim=1, sorted=False)
        fresh = radii.new_zeros(len(radii), count, chosen.shape[1])
        fresh = fresh.scatter(2, entries[..., None], radii[..., None])
        generators = torch.cat([self.padded(first), fresh], 1)
        return Zonotope(self.centre, generators, torch.where(matters, 0.0, self.slack))

    def reduced(self, protected: int, most: int | Tensor) -> "Zonotope":
        """Keep the first `protected` symbols and `most` others; the rest become slack.

        `most` may differ from cell to cell. The hull does not grow, whichever are kept.
        """
        most = torch.as_tensor(most, device=self.centre.device)
        if self.symbols <= protected + int(most.min()):
            return self
        others = self.generators[:, protected:]
        magnitudes = others.abs()
        priorities = self._priorities(magnitudes)
        counts = (priorities != -1).sum(1).minimum(most)[:, None]
        kept = priorities.topk(int(counts.max()), dim=1).indices
        is_spare = torch.arange(kept.shape[1], device=kept.device) >= counts
        dropped = others.new_ones(others.shape[:2]).scatter_(1, kept, is_spare.to(others))
        slack = torch.baddbmm(self.slack[:, None], dropped[:, None], magnitudes)[:, 0]
        others = others.gather(1, kept[..., None].expand(-1, -1, others.shape[2]))
        others = others.masked_fill(is_spare[..., None], 0)
        generators = torch.cat([self.generators[:, :protected], others], 1)
        return Zonotope(self.centre, generators, round_up(slack, self.symbols + 1))

    @torch.no_grad()
    def _priorities(self, magnitudes: Tensor) -> Tensor:
        """How badly a box would fit each generator (Girard's rule), or −1 if it is negligible."""
        matters = (magnitudes / self._scale()[:, None]).amax(2) > _NEGLIGIBLE
        relative = magnitudes / (self.spread + 0.01 * self.spread.mean(1, keepdim=True))[:, None]
        return (relative.sum(2) - relative.amax(2)).where(matters, -1.0)


def combination(terms: Sequence[tuple[Tensor, Zonotope]], offset: Ball) -> Zonotope:
    """Σ factor · zonotope + offset, entry by entry."""
    symbols, rounding = max(z.symbols for _, z in terms), gamma(len(terms) + 1)
    centre = offset.centre
    slack = torch.add(offset.radius, centre.abs(), alpha=rounding)
    parts = []
    for factor, zonotope in terms:
        centre = torch.addcmul(centre, factor, zonotope.centre)
        parts.append(factor[:, None] * zonotope.padded(symbols))
        deviation = torch.add(zonotope.slack, zonotope.size, alpha=rounding)
        slack = torch.addcmul(slack, factor.abs(), deviation)
    return Zonotope(centre, sum(parts[1:], parts[0]), round_up(slack, len(terms) + 4))


def join(parts: Sequence[Zonotope], dim: int) -> Zonotope:
    """Concatenate cells (dim 0) or entries (dim −1)."""
    if len(parts) == 1:
        return parts[0]
    symbols = max(part.symbols for part in parts)
    return Zonotope(
        torch.cat([part.centre for part in parts], dim),
        torch.cat([part.padded(symbols) for part in parts], dim),
        torch.cat([part.slack for part in parts], dim),
    )


def split(zonotope: Zonotope, sizes: list[int]) -> list[Zonotope]:
    """The opposite of joining entries."""
    tensors = zonotope.centre, zonotope.generators, zonotope.slack
    return [Zonotope(*part) for part in zip(*(t.split(sizes, -1) for t in tensors), strict=True)]


def relax_product(left: Box, right: Box) -> tuple[Tensor, Tensor, Ball]:
    """Slopes a and b, and an offset, with x y ∈ a x + b y + offset on the boxes."""
    (x, x_radius), (y, y_radius) = left.ball(), right.ball()
    # The rest is (x − centre) (y − centre), and the rounding of the centres' product.
    centre = x * y
    radius = torch.add(x_radius * y_radius, centre.abs(), alpha=gamma(1))
    return y, x, Ball(-centre, round_up(radius, 3))
