"""Small models, boxes and properties that tests in several folders use."""

import torch

import torchnodev as nv
from torchnodev.benchmarks.systems import SpiralNonlinear

# A claim about `hills` that holds, and takes several rounds of splitting to prove.
HILLS_BOX = nv.Interval([0.0, 0.1], [1.0, 0.7])
BELOW = nv.Inside(-1, 0.502)
# The same for the nonlinear spiral.
SPIRAL = nv.ODEBlock(SpiralNonlinear())
SPIRAL_BOX = nv.Interval.around([2.0, 0.0], 0.2)
TIGHT = nv.Inside([-0.7321, 1.4755], [-0.3706, 1.963])
RAY = nv.Interval([1.0, 0.0], [1.125, 0.0])  # Rotated, it is r (cos t, sin t).


def hills(x):
    return x * (1 - x) + torch.sin(3 * x.flip(-1)) ** 2 / 4


def rotation(t, x):
    return torch.stack([-x[..., 1], x[..., 0]], -1)


def barrier(x):
    """A field that is constant up to a steep barrier, where every path comes to rest at 0.525."""
    return 1 - 2 * torch.relu(1 - (x - 0.53).abs() / 0.01)


def spike(x):
    """0, but for a sliver around 0.3712345 that sampling does not find."""
    return torch.relu(1 - 1e6 * (x - 0.3712345).abs())


def flow_of(rates, end, **options):
    """The flow of a field that is written as a function of the state's entries."""
    return nv.ODEBlock(lambda y: torch.stack(rates(*y.unbind(-1)), -1), end, **options)


def van_der_pol(x, y):
    return y, (1 - x * x) * y - x
