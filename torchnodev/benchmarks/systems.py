"""Four benchmark vector fields, as ordinary float64 modules.

They are the systems on which TNODEV (Sayed, Meyer and Ghazel) was measured.
coefficients.json holds their published numbers.
"""

import json
from importlib.resources import files
from typing import Any

import torch
from torch import Tensor, nn


def _coefficients(system: str) -> dict[str, Any]:
    text = files("torchnodev.benchmarks").joinpath("coefficients.json").read_text("utf-8")
    return json.loads(text)[system]


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _linear(weight: Any, bias: Any = None) -> nn.Linear:
    # On the meta device, so that no random numbers are drawn for weights that we replace.
    layer = nn.Linear(len(weight[0]), len(weight), bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(_tensor(weight))
    if bias is not None:
        layer.bias = nn.Parameter(_tensor(bias))
    return layer


class SpiralLinear(nn.Module):
    """x' = W2 (W1 x + b1) + b2 in the plane (Manzanas Lopez et al., FORMATS 2022)."""

    def __init__(self) -> None:
        super().__init__()
        values = _coefficients("spiral_linear")
        self.net = nn.Sequential(
            _linear(values["W1"], values["b1"]), _linear(values["W2"], values["b2"])
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.net(x)


class SpiralNonlinear(nn.Module):
    """x' = W2 tanh(W1 x + b1) + b2 in the plane (Chen et al. 2018; Manzanas Lopez et al.)."""

    def __init__(self) -> None:
        super().__init__()
        values = _coefficients("spiral_nonlinear")
        self.net = nn.Sequential(
            _linear(values["W1"], values["b1"]), nn.Tanh(), _linear(values["W2"], values["b2"])
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.net(x)


class FixedPointAttractor(nn.Module):
    """x' = τ x + W tanh(x) with five states (Beer 1995; Musau and Johnson 2018)."""

    def __init__(self) -> None:
        super().__init__()
        values = _coefficients("fpa")
        a, b = _tensor(values["A"]), _tensor(values["B"])
        self.tau = values["tau"]
        # W = [[0, A], [0, B A]]
        self.coupling = _linear(nn.functional.pad(torch.cat([a, b @ a]), (2, 0)).tolist())

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.tau * x + self.coupling(torch.tanh(x))


class Cartpole(nn.Module):
    """A pole on a cart, pushed by a continuous-time recurrent network (Gruenbacher et al. 2020).

    The state is the cart's position and velocity, the pole's angle and angular velocity,
    and the network's eight neurons.
    """

    def __init__(self) -> None:
        super().__init__()
        values = _coefficients("cartpole")
        self.recurrent = _linear(values["W_rec"])
        self.sensors = _linear(values["W_in"], values["b"])
        self.readout = _linear(values["W_out"])
        self.max_force = values["force"]
        self.gravity = values["gravity"]
        self.half_length = values["half_length"]
        self.pole_mass = values["pole_mass"]
        self.total_mass = values["cart_mass"] + values["pole_mass"]

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        plant, neurons = x[..., :4], x[..., 4:]
        velocity, angle, spin = x[..., 1:2], x[..., 2:3], x[..., 3:4]
        sin, cos = torch.sin(angle), torch.cos(angle)
        moment = self.pole_mass * self.half_length

        force = self.max_force * torch.tanh(self.readout(neurons))
        push = (force + moment * spin**2 * sin) / self.total_mass
        length = self.half_length * (4 / 3 - self.pole_mass * cos**2 / self.total_mass)
        spin_rate = (self.gravity * sin - push * cos) / length
        acceleration = push - moment * spin_rate * cos / self.total_mass
        neuron_rates = torch.tanh(self.recurrent(neurons) + self.sensors(plant)) - neurons
        return torch.cat([velocity, acceleration, spin, spin_rate, neuron_rates], dim=-1)
