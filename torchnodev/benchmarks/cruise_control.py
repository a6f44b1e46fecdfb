"""Adaptive cruise control: a car with a neural controller follows one that brakes.

The problem is from Tran et al. 2020, and its neural plants from Manzanas Lopez et al., FORMATS
2022. The state is (x_lead, v_lead, γ_lead, x_ego, v_ego, γ_ego, a_ego, a_lead): each car's
position, speed and acceleration, then the accelerations that are asked of the two.

The networks in weights/ are our own, made by train/cruise_control.py.
"""

from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn

from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.nn.ode_block import ODEBlock
from torchnodev.nn.weights.loading import load_weights

OWN_WEIGHTS = Path(__file__).with_name("weights")
PERIOD = 0.1
SET_SPEED = 30.0
TIME_GAP = 1.4
# Each car's acceleration lags behind what is asked of it: γ' = 2a − 2γ, and a' = 0.
LAG = ((-2, 0, 0, 2), (0, -2, 2, 0), (0, 0, 0, 0), (0, 0, 0, 0))


def controller_network() -> nn.Sequential:
    """From (set speed, time gap, v_ego, x_lead − x_ego, v_lead − v_ego) to a_ego."""
    return _network((5, 20, 20, 20, 20, 20, 1), nn.ReLU)


def plant_network(plant: str, hidden: int = 20) -> nn.Sequential:
    """From (γ_lead, γ_ego, a_ego, a_lead) to their derivatives."""
    return _network((4, hidden, 4), nn.Tanh if plant == "tanh" else nn.Identity)


def _network(sizes: tuple[int, ...], activation: type[nn.Module]) -> nn.Sequential:
    """Its weights are left unset, so that no random numbers are drawn."""
    layers: list[nn.Module] = []
    for pair in pairwise(sizes):
        layers += [nn.utils.skip_init(nn.Linear, *pair, dtype=torch.float64), activation()]
    return nn.Sequential(*layers[:-1])


class Cars(nn.Module):
    """The field of both cars: x' = v and v' = γ, and `network` gives the other derivatives."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        rates = self.network(x[..., [2, 5, 6, 7]])
        return torch.cat([x[..., 1:3], rates[..., :1], x[..., 4:6], rates[..., 1:]], -1)


def _load(network: nn.Module, path: Path) -> None:
    if not path.exists():
        raise SpecificationError(
            f"There is no weights file {path}. The published networks are not part of TorchNODEV. "
            "JuliaReach's ClosedLoopReachability.jl has the controller, and NNV has the plant. "
            "Save each as a state dict, or leave `published` out to use our own."
        )
    load_weights(network, path)


class CruiseControl(nn.Module):
    """The state after `steps` periods. After each, the controller's output replaces a_ego.

    `plant` is "linear" or "tanh". The networks are our own, unless `published` names a folder with
    acc_controller.safetensors and acc_plant_tanh.safetensors. The published linear plant is not
    available, so the linear model that it was fitted to stands in for it.
    """

    def __init__(self, plant: str = "tanh", published: str | None = None, steps: int = 50) -> None:
        super().__init__()
        if plant not in ("linear", "tanh"):
            raise SpecificationError(f"plant must be 'linear' or 'tanh', not {plant!r}.")
        require_count(steps, "steps")
        folder = OWN_WEIGHTS if published is None else Path(published).expanduser()
        self.controller = controller_network()
        _load(self.controller, folder / "acc_controller.safetensors")
        if published is not None and plant == "linear":
            network = _network((4, 4), nn.Identity)
            network.load_state_dict({"0.weight": torch.tensor(LAG), "0.bias": torch.zeros(4)})
        else:
            network = plant_network(plant, 20 if published is None else 10)
            _load(network, folder / f"acc_plant_{plant}.safetensors")
        self.cars = ODEBlock(Cars(network), t=PERIOD)
        self.steps = steps

    def forward(self, x: Tensor) -> Tensor:
        for _ in range(self.steps):
            x = self.cars(x)
            speed, relative = x[..., 4:5], x[..., 0:2] - x[..., 3:5]
            settings = x.new_tensor([SET_SPEED, TIME_GAP]).expand(*x.shape[:-1], 2)
            control = self.controller(torch.cat([settings, speed, relative], -1))
            x = torch.cat([x[..., :6], control, x[..., 7:]], -1)
        return x
