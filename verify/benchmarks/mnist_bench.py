"""The published MNIST classifiers and the test images, read from the folder that --data names."""

import argparse
import gzip
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchnodev as nv
from torchnodev.benchmarks import classifiers
from torchnodev.benchmarks.classifiers import CNODE, FNODE, ODENet
from torchnodev.results.report import Report

# Each model's class, its size, and how many of how many first test images it gets right.
MODELS: dict[str, tuple[Callable[[Any], nn.Module], Any, int, int]] = {
    "cnode_s": (CNODE, 4, 9706, 10_000),
    "cnode_m": (CNODE, 10, 9811, 10_000),
    "cnode_l": (CNODE, 16, 9602, 10_000),
    "fnode_s": (FNODE, "s", 9695, 10_000),
    "fnode_m": (FNODE, "m", 9772, 10_000),
    "fnode_l": (FNODE, "l", 9757, 10_000),
    "odenet_certified": (ODENet, 32, 956, 1000),
    "odenet_standard": (ODENet, 32, 991, 1000),
    # Looked up late, since these scripts also measure releases that lack the class.
    "odenet_groupnorm": (lambda channels: classifiers.GroupNormODENet(channels), 64, 495, 500),
}
BATCH = 50  # Of a plain forward pass.


class Bench:
    """The models and the images. It replays every counterexample that an evaluation gives."""

    def __init__(self, folder: Path, workers: int) -> None:
        def read(name: str, header: int) -> Tensor:
            data = gzip.decompress((folder / "mnist" / f"t10k-{name}-ubyte.gz").read_bytes())
            return torch.frombuffer(bytearray(data[header:]), dtype=torch.uint8)

        self.images = read("images-idx3", 16).view(-1, 1, 28, 28) / 255
        self.labels = read("labels-idx1", 8).long()
        self.folder, self.workers = folder, workers
        self.replayed: list[bool] = []

    def predictions(self, name: str, images: Tensor) -> Tensor:
        model = published(self.folder, name)
        with torch.no_grad():
            return torch.cat([model(batch).argmax(1) for batch in images.split(BATCH)])

    def evaluate(self, name: str, count: int, eps: float, **options: Any) -> Report:
        model, data = published(self.folder, name), (self.images[:count], self.labels[:count])
        options = {"workers": self.workers, "max_counterexamples": count} | options
        report = nv.evaluate(model, data, eps, **options)
        print(f"{name}: {report!r} in {report.seconds:.1f} s", *report.warnings, file=sys.stderr)
        for example in report.counterexamples:
            image = self.images[example.sample].double()
            witness = example.witness.reshape(image.shape)
            lower, upper = (image - eps).clamp(min=0), (image + eps).clamp(max=1)
            inside = ((lower <= witness) & (witness <= upper)).all()
            wrong = self.predictions(name, witness[None]) != self.labels[example.sample]
            self.replayed.append(bool(inside and wrong))
        return report


@cache
def published(folder: Path, name: str) -> nn.Module:
    model = MODELS[name][0](MODELS[name][1])
    nv.load_weights(model, folder / "weights" / f"{name}.safetensors")
    return model.eval()


def parse_with_data(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Add --data to the parser's flags, parse the command line, and check the folder."""
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHNODEV_DATA"))
    arguments = parser.parse_args()
    folder = arguments.data
    if folder is None or not all((folder / part).is_dir() for part in ("weights", "mnist")):
        parser.error("give the folder that holds weights/ and mnist/ in --data or TORCHNODEV_DATA")
    return arguments
