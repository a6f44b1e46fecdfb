"""Print what verification adds to training: the callback to an epoch, and the loss to a step.

Exits with 1 if a target is missed.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import lightning as L
import torch
from measuring import print_table
from timing import median_seconds
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchnodev as nv
from torchnodev.benchmarks.classifiers import CNODE, CompactNet
from torchnodev.cli.config.datasets import build_dataset

MOST_OVERHEAD, MOST_STEP_COST = 0.1, 4


class Plain(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = CNODE()

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


class Timed(nv.RobustnessCallback):
    """Adds up the time in its own hooks, which is steadier than the difference of two runs."""

    seconds = 0.0

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if not name.startswith("on_"):
            return value

        def timed(*arguments: Any, **options: Any) -> None:
            start = time.perf_counter()
            value(*arguments, **options)
            self.seconds += time.perf_counter() - start

        return timed


def callback_row(data: Any) -> dict[str, Any]:
    callback = Timed(0.1)
    quiet: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = L.Trainer(max_epochs=1, accelerator="cpu", callbacks=[callback], **quiet)
    start = time.perf_counter()
    trainer.fit(Plain(), DataLoader(data, 128, shuffle=True))
    rest = time.perf_counter() - start - callback.seconds
    return {
        "epoch, s": f"{rest:.1f}",
        "callback, s": f"{callback.seconds:.2f}",
        "added (target)": f"{callback.seconds / rest:.1%} ({MOST_OVERHEAD:.0%})",
        "met": callback.seconds <= MOST_OVERHEAD * rest,
    }


def step_row(data: Any, nonlinear: bool) -> dict[str, Any]:
    x, y = next(iter(DataLoader(data, 128)))
    model = CompactNet(rank=32, nonlinear=True) if nonlinear else CompactNet()
    optimiser, loss = torch.optim.Adam(model.parameters()), nv.CertifiedLoss(model, 0.1, 0)

    def step(certified: bool) -> None:
        optimiser.zero_grad()
        (loss(x, y) if certified else nn.functional.cross_entropy(model(x), y)).backward()
        optimiser.step()

    plain, certified = median_seconds(
        lambda: step(False), lambda: step(True), repeats=31, clock=time.perf_counter
    )
    return {
        "ODE block": "nonlinear" if nonlinear else "affine",
        "plain, ms": f"{plain * 1e3:.1f}",
        "certified, ms": f"{certified * 1e3:.1f}",
        "ratio (target)": f"{certified / plain:.2f} ({MOST_STEP_COST})",
        "met": certified <= MOST_STEP_COST * plain,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("data"), help="holds MNIST/raw")
    parser.add_argument("--only", choices=("steps", "callback"))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    data = build_dataset({"name": "MNIST", "root": arguments.root, "train": True}, Path(), Path())
    rows = []
    if arguments.only != "callback":
        rows += [step_row(data, nonlinear) for nonlinear in (False, True)]
        print_table("One training step of 128 images", rows)
    if arguments.only != "steps":
        rows.append(callback_row(data))
        print_table("RobustnessCallback(0.1) on one epoch of cnode_s", rows[-1:])
    return int(not all(row["met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
