"""Train our own controller and plants for the bundled cruise control problems."""

import argparse
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from torchnodev.benchmarks.cruise_control import (
    LAG,
    OWN_WEIGHTS,
    SET_SPEED,
    TIME_GAP,
    controller_network,
    plant_network,
)

SAMPLES = 8192
STANDSTILL_GAP = 10.0
DRAG = 1e-4


def uniform(lower: list[float], upper: list[float]) -> Tensor:
    low, high = torch.tensor([lower, upper], dtype=torch.float64)
    return low + (high - low) * torch.rand(SAMPLES, len(lower), dtype=torch.float64)


def driver_data() -> tuple[Tensor, Tensor]:
    """A driver who keeps the set speed, unless keeping the distance asks for less."""
    inputs = uniform([SET_SPEED, TIME_GAP, 10, 20, -15], [SET_SPEED, TIME_GAP, 35, 120, 10])
    speed, distance, relative_speed = inputs[:, 2:].T
    cruising = 0.5 * (SET_SPEED - speed)
    following = 0.05 * (distance - STANDSTILL_GAP - TIME_GAP * speed) + 0.5 * relative_speed
    return inputs, cruising.minimum(following).clamp(-3, 2)[:, None]


def car_data() -> tuple[Tensor, Tensor]:
    """γ' = 2a − 2γ − drag · v² for each car, at speeds v that the network does not see."""
    inputs = uniform([-3.5] * 4, [2.5] * 4)
    rates = inputs @ inputs.new_tensor(LAG).T
    rates[:, :2] -= DRAG * uniform([20, 20], [30, 30]) ** 2
    return inputs, rates


def fit(network: nn.Sequential, inputs: Tensor, targets: Tensor, steps: int) -> float:
    """Train from fresh weights, and return the mean absolute error."""
    layers = [layer for layer in network if isinstance(layer, nn.Linear)]
    for layer in layers:
        layer.reset_parameters()
    mean, scale = inputs.mean(0), inputs.std(0).clamp(min=1)
    scaled = (inputs - mean) / scale
    # Weight decay keeps the network smooth, and so its bounds tight.
    optimiser = torch.optim.Adam(network.parameters(), 0.01, weight_decay=1e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        batch = torch.randint(SAMPLES, (256,))
        optimiser.zero_grad()
        nn.functional.mse_loss(network(scaled[batch]), targets[batch]).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        # The first layer takes over the scaling.
        layers[0].weight.div_(scale)
        layers[0].bias.sub_(layers[0].weight @ mean)
        # An output whose target is always 0 is made exactly 0, or it would drift over time.
        silent = (targets == 0).all(0)
        layers[-1].weight[silent] = 0
        layers[-1].bias[silent] = 0
        for parameter in network.parameters():
            parameter[parameter.abs() < 1e-8] = 0  # All that weight decay has left of it.
        return (network(inputs) - targets).abs().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=OWN_WEIGHTS, help="the folder for the weights")
    parser.add_argument("--steps", type=int, default=2000, help="of Adam, for each network")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(arguments.seed)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, network, (inputs, targets) in (
        ("acc_controller", controller_network(), driver_data()),
        ("acc_plant_linear", plant_network("linear"), car_data()),
        ("acc_plant_tanh", plant_network("tanh"), car_data()),
    ):
        error = fit(network, inputs, targets, arguments.steps)
        weights = {key: value.float() for key, value in network.state_dict().items()}
        save_file(weights, arguments.out / f"{name}.safetensors")
        print(f"{name}: mean absolute error {error:.4f}")


if __name__ == "__main__":
    main()
