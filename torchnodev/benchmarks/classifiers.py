"""MNIST classifiers with an ODE block, laid out as their published state dicts are.

The CNODE and FNODE families are those of Manzanas Lopez et al. (FORMATS 2022). `ODENet` is that of
Zeqiri et al. (GAINS, ICLR 2023), and `GroupNormODENet` that of Chen et al. (NeurIPS 2018). All take
pixels in [0, 1].
"""

from collections import OrderedDict
from itertools import pairwise

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from torchnodev.nn.linear_ode_block import LinearODEBlock
from torchnodev.nn.ode_block import ODEBlock


class _Block(nn.Module):
    """The state at t = 1."""

    def __init__(self, odefunc: nn.Module, tolerance: float) -> None:
        super().__init__()
        self.odefunc, self.tolerance = odefunc, tolerance

    def forward(self, x: Tensor) -> Tensor:
        times = torch.tensor([0.0, 1.0], device=x.device)
        return odeint(self.odefunc, x, times, rtol=self.tolerance, atol=self.tolerance)[1]


class _LinearChain(nn.Sequential):
    """An affine field: linear layers fc1, fc2, … with no activation."""

    def __init__(self, *sizes: int) -> None:
        layers = {f"fc{n}": nn.Linear(*pair) for n, pair in enumerate(pairwise(sizes), 1)}
        super().__init__(OrderedDict(layers))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x)


class CNODE(nn.Sequential):
    """Two convolutions and an affine ODE. The published sizes have 4, 10 and 16 channels."""

    def __init__(self, channels: int = 4, tolerance: float = 1e-6) -> None:
        features = 169 * channels
        super().__init__(
            nn.Conv2d(1, channels, 3),
            # The published weights were trained with this eps.
            nn.BatchNorm2d(channels, eps=channels),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 4, 2, 1),
            nn.BatchNorm2d(channels, eps=channels),
            nn.ReLU(),
            nn.Flatten(),
            _Block(_LinearChain(features, 10, features), tolerance),
            nn.Linear(features, 10),
        )


class FNODE(nn.Sequential):
    """Dense layers and an affine ODE, in the published size "s", "m" or "l"."""

    def __init__(self, size: str = "s", tolerance: float = 1e-6) -> None:
        widths, field = _FNODES[size]
        layers: list[nn.Module] = [nn.Flatten()]
        for pair in pairwise((784, *widths)):
            layers += [nn.Linear(*pair), nn.ReLU()]
        if size != "s":
            layers.pop()
        super().__init__(*layers, _Block(_LinearChain(*field), tolerance), nn.Linear(field[-1], 10))


_FNODES = {
    "s": ((64, 10), (10, 10)),
    "m": ((64, 32, 16), (16, 10, 16)),
    "l": ((64, 32, 32, 32, 16), (16, 10, 10, 10, 16)),
}


class _Normalise(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return (x - 0.1307) / 0.3081


class _TimeConv(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.layer = nn.Conv2d(channels + 1, channels, 3, padding=1)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.layer(torch.cat([torch.ones_like(x[:, :1]) * t, x], 1))


class _ConvField(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.conv1, self.conv2 = _TimeConv(channels), _TimeConv(channels)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.conv2(t, self.conv1(t, x).relu()).relu()


class ODENet(nn.Sequential):
    """Two convolutions and a ReLU ODE on channels × 4 × 4 states."""

    def __init__(self, channels: int = 32, tolerance: float = 1e-6) -> None:
        super().__init__(
            _Normalise(),
            nn.Conv2d(1, channels, 5, 2),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 5, 2),
            nn.ReLU(),
            _Block(_ConvField(channels), tolerance),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(channels, 10),
        )


class _NormalisedField(_ConvField):
    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.norm1, self.norm2, self.norm3 = (_group_norm(channels) for _ in range(3))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.norm3(self.conv2(t, self.norm2(self.conv1(t, self.norm1(x).relu())).relu()))


def _group_norm(channels: int) -> nn.GroupNorm:
    return nn.GroupNorm(min(32, channels), channels)


class GroupNormODENet(nn.Sequential):
    """Three convolutions and an ODE on channels × 6 × 6 states, with GroupNorm throughout."""

    def __init__(self, channels: int = 64, tolerance: float = 1e-6) -> None:
        super().__init__(
            nn.Conv2d(1, channels, 3),
            _group_norm(channels),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 4, 2, 1),
            _group_norm(channels),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 4, 2, 1),
            _Block(_NormalisedField(channels), tolerance),
            _group_norm(channels),
            nn.ReLU(),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(channels, 10),
        )


class CompactNet(nn.Sequential):
    """Two strided convolutions, a dense layer and an ODE: a network that trains well on boxes.

    The ODE is affine of that `rank`, or with `nonlinear` has that many tanh units.
    """

    def __init__(
        self, channels: int = 16, features: int = 128, rank: int = 10, nonlinear: bool = False
    ) -> None:
        block: nn.Module = LinearODEBlock(features, rank)
        if nonlinear:
            field = nn.Sequential(nn.Linear(features, rank), nn.Tanh(), nn.Linear(rank, features))
            block = ODEBlock(field, rtol=1e-3, atol=1e-3)
        super().__init__(
            nn.Conv2d(1, channels, 4, 2, 1),
            nn.ReLU(),
            nn.Conv2d(channels, 2 * channels, 4, 2, 1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(98 * channels, features),
            nn.ReLU(),
            block,
            nn.Linear(features, 10),
        )
