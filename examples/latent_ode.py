"""Train a latent ODE to forecast damped oscillations, and certify its error under sensor noise.

A GRU reads the past observations and gives the latent state at the present. An ODE carries that
state on, and a linear map reads the forecasts off it. `evaluate` then proves for each test series
that every forecast stays within a tolerance of the truth, whatever noise the observations carry.

    python examples/latent_ode.py
"""

import argparse

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

import torchnodev as nv

PAST, FUTURE, PERIOD = 6, 4, 0.5  # The observations, the forecasts, and the time between two.


def oscillations(count: int) -> tuple[Tensor, Tensor]:
    """The past and the future of some series, each of the shape (series, times, 1)."""
    amplitude, frequency, phase = torch.rand(3, count, 1)
    times = PERIOD * torch.arange(PAST + FUTURE)
    waves = torch.sin((0.8 + 0.4 * frequency) * times + 2 * torch.pi * phase)
    series = ((0.5 + 0.5 * amplitude) * torch.exp(-0.1 * times) * waves)[..., None]
    return series[:, :PAST], series[:, PAST:]


class LatentODE(nn.Module):
    def __init__(self, hidden: int = 12, latent: int = 4) -> None:
        super().__init__()
        self.encoder = nn.GRU(1, hidden, batch_first=True)
        self.to_latent = nn.Linear(hidden, latent)
        self.field = nn.Sequential(nn.Linear(latent, hidden), nn.Tanh(), nn.Linear(hidden, latent))
        self.decoder = nn.Linear(latent, 1)

    def forward(self, past: Tensor) -> Tensor:
        present = self.to_latent(self.encoder(past)[1][0])
        times = PERIOD * torch.arange(FUTURE + 1)
        states = odeint(lambda t, z: self.field(z), present, times, rtol=1e-4, atol=1e-5)
        return self.decoder(states[1:]).transpose(0, 1)


def train(model: LatentODE, steps: int) -> None:
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.03, total_steps=steps)
    for _ in range(steps):
        past, future = oscillations(128)
        optimiser.zero_grad()
        # A model that has seen only clean series magnifies noise, and few samples are then safe.
        (model(past + 0.02 * torch.randn_like(past)) - future).square().mean().backward()
        optimiser.step()
        schedule.step()


def main(words: list[str] | None = None) -> nv.Report:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--steps", type=int, default=800, help="of the training")
    parser.add_argument("--series", type=int, default=100, help="in the test set")
    parser.add_argument("--eps", type=float, default=0.01, help="the noise on each observation")
    parser.add_argument("--tolerance", type=float, default=0.15, help="of each forecast")
    options = parser.parse_args(words)

    torch.manual_seed(0)
    model = LatentODE()
    train(model, options.steps)
    test_set = oscillations(options.series)
    report = nv.evaluate(model, test_set, options.eps, tolerance=options.tolerance, clip=None)
    print(report)
    return report


if __name__ == "__main__":
    main()
