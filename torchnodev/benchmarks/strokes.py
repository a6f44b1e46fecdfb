"""Small images that code makes, and a classifier for them: what `torchnodev evaluate demo` runs."""

import torch
from torch import Tensor, nn

from torchnodev.nn.ode_block import ODEBlock

_SIDE = 12
_DIRECTIONS = 4


def strokes(count: int = 200, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Noisy images of one stroke each, and its direction: 0 to 3 for 0°, 45°, 90° and 135°."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % _DIRECTIONS
    tilt, offset, brightness = torch.rand(3, count, 1, 1, generator=generator)
    angle = (labels.view(-1, 1, 1) + 0.6 * (tilt - 0.5)) * torch.pi / _DIRECTIONS
    place = torch.arange(_SIDE) - (_SIDE - 1) / 2
    distance = place * angle.sin() + place[:, None] * angle.cos() - 4 * (offset - 0.5)
    images = (0.5 + 0.4 * brightness) * torch.exp(-distance.square() / 2)
    noise = 0.1 * torch.rand(images.shape, generator=generator)
    return (images + noise)[:, None], labels


class StrokeNet(nn.Sequential):
    """A dense layer, a tanh ODE on its features, and a score for each direction."""

    def __init__(self, features: int = 16, hidden: int = 8) -> None:
        field = nn.Sequential(nn.Linear(features, hidden), nn.Tanh(), nn.Linear(hidden, features))
        super().__init__(
            nn.Flatten(),
            nn.Linear(_SIDE**2, features),
            nn.ReLU(),
            ODEBlock(field, rtol=1e-4, atol=1e-4),
            nn.Linear(features, _DIRECTIONS),
        )
