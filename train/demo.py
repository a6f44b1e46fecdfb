"""Train the classifier of `torchnodev evaluate demo`, with `CertifiedLoss` in a plain loop."""

import argparse
from pathlib import Path

import torch
from safetensors.torch import save_model

import torchnodev as nv
from torchnodev.benchmarks.strokes import StrokeNet, strokes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/demo"), help="folder for the weights")
    parser.add_argument("--steps", type=int, default=600, help="of Adam")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    # The demo is evaluated on the images of seed 0.
    model, (images, labels) = StrokeNet(), strokes(4096, seed=1)
    loss = nv.CertifiedLoss(model, eps=0.11, ramp_steps=arguments.steps // 2 + 1)
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(arguments.steps):
        batch = torch.randint(len(labels), (128,))
        optimiser.zero_grad()
        loss(images[batch], labels[batch]).backward()
        optimiser.step()
    arguments.out.mkdir(parents=True, exist_ok=True)
    save_model(model, str(arguments.out / "demo.safetensors"))
    print(f"Saved. Next: torchnodev evaluate demo --weights {arguments.out}")


if __name__ == "__main__":
    main()
