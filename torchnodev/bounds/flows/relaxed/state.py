"""The set that a flow carries from window to window."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import outward
from torchnodev.arithmetic.zonotope import Zonotope


class State(NamedTuple):
    """The states centre + symbols @ generators + monomials @ curved + noise, one set a cell.

    The noise lies in the zonotope of the `kept` generators plus the ellipsoid of the `shape`.
    """

    centre: Tensor  # (cells, 1, states)
    generators: Tensor  # The inputs' come first.
    curved: Tensor
    kept: Tensor
    shape: Tensor

    @classmethod
    def of(cls, start: Zonotope, monomials: Monomials) -> "State":
        """The zonotope's slack is the first noise."""
        places = monomials.places
        whole, slack = start.padded(max(start.symbols, places.stop)), start.slack.diag_embed()
        generators = torch.cat([whole[:, : places.start], whole[:, places.stop :]], 1)
        return cls(
            start.centre[:, None], generators, whole[:, places], slack, torch.zeros_like(slack)
        )

    def symbols(self, monomials: Monomials) -> Tensor:
        """The generators of the start zonotope's symbols, in its order."""
        inputs, others = self.generators.tensor_split([monomials.inputs], 1)
        return torch.cat([inputs, self.curved, others], 1)

    def hull(self) -> Tensor:
        """The (cells, 1, states) radii."""
        return outward(spread(torch.cat(self[1:4], 1)) + ellipsoid.hull(self.shape))

    def padded(self, kept: int) -> "State":
        return self._replace(kept=pad(self.kept, (0, 0, 0, kept - self.kept.shape[1])))

    def noise_radii(self, columns: Tensor) -> Tensor:
        """Bounds on |noise @ columns|."""
        return read(self.kept, columns) + ellipsoid.radii(self.shape, columns)

    def take(self, cells: Tensor | slice) -> "State":
        return State(*(part[cells] for part in self))


def spread(generators: Tensor) -> Tensor:
    return generators.abs().sum(-2, keepdim=True)


def read(generators: Tensor, columns: Tensor) -> Tensor:
    """The spread of generators @ columns. That is the largest tensor here, so it is not copied."""
    images = torch.bmm(generators, columns)
    return (images.abs() if images.requires_grad else images.abs_()).sum(1, keepdim=True)


def metric_of(hull: Tensor) -> Tensor:
    """Weights on the squares of a vector's entries, by which the set is about as wide in each."""
    scale = (hull + 1e-3 * hull.mean(-1, keepdim=True)).detach()
    return (scale.amin(-1, keepdim=True) / scale).square()


def longest(generators: Tensor, count: int, metric: Tensor) -> tuple[Tensor, Tensor]:
    """The `count` longest generators, and all with those set to zero."""
    if count == 0 or count >= generators.shape[1]:
        return (generators, generators[:, :0]) if count else (generators[:, :0], generators)
    places = (generators.detach().square() @ metric.mT).topk(count, 1, sorted=False).indices
    places = places.expand(-1, -1, generators.shape[2])
    return generators.gather(1, places), generators.scatter(1, places, 0.0)
