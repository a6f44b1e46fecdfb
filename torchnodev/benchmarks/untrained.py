"""Small models with random weights, for the training examples."""

import torch
from torch import Tensor, nn

from torchnodev.nn.closed_loop import ClosedLoop
from torchnodev.nn.ode_block import ODEBlock


def _perceptron(hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, outputs))


class PlanarFlow(ODEBlock):
    """A tanh field in the plane, solved until t = 1."""

    def __init__(self, hidden: int = 10) -> None:
        super().__init__(_perceptron(hidden, 2), rtol=1e-4, atol=1e-5)


def pendulum(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """The angle from upright and its rate, under the torque u."""
    angle, spin = x[..., :1], x[..., 1:]
    return torch.cat([spin, torch.sin(angle) + u], -1)


class BalancedPendulum(ClosedLoop):
    """An inverted pendulum under a tanh controller."""

    def __init__(self, hidden: int = 8, period: float = 0.2, steps: int = 10) -> None:
        super().__init__(pendulum, _perceptron(hidden, 1), period, steps)
