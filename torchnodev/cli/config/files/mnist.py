"""MNIST and its likes from their idx files, gzipped or not. Nothing is written beside them."""

import math
import struct
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchnodev.cli.config.files.content import read_content
from torchnodev.errors import SpecificationError

NAMES = ("MNIST", "FashionMNIST", "KMNIST")


class IdxImages(Dataset[tuple[Tensor, int]]):
    """Gives the samples, and has the `data` and `targets`, of torchvision's MNIST."""

    def __init__(self, images: Path, labels: Path) -> None:
        self.data, self.targets = _read_idx(images, axes=3), _read_idx(labels, axes=1).long()
        if len(self.data) != len(self.targets):
            raise SpecificationError(
                f"{images} has {len(self.data)} images, and {labels} has {len(self.targets)} "
                "labels. Give the two files of one data set."
            )

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.data[index, None].float() / 255, int(self.targets[index])


def file_names(train: bool) -> tuple[str, str]:
    part = "train" if train else "t10k"
    return f"{part}-images-idx3-ubyte", f"{part}-labels-idx1-ubyte"


def find_mnist(name: str, root: Path, train: bool) -> IdxImages | None:
    """None if the two files are neither where torchvision puts them nor in `root` itself."""
    for folder in (root / name / "raw", root / name, root / name.lower(), root / "raw", root):
        images, labels = (_find(folder, file) for file in file_names(train))
        if images and labels:
            return IdxImages(images, labels)
    return None


def _find(folder: Path, name: str) -> Path | None:
    # Some tools unzip the files as t10k-images.idx3-ubyte.
    spellings = name, name.replace("-idx", ".idx")
    paths = (folder / f"{spelling}{suffix}" for suffix in ("", ".gz") for spelling in spellings)
    return next((path for path in paths if path.is_file()), None)


def _read_idx(path: Path, axes: int) -> Tensor:
    content, start = read_content(path), 4 + 4 * axes
    if content.startswith(bytes([0, 0, 8, axes])) and len(content) >= start:
        shape = struct.unpack(f">{axes}I", content[4:start])
        if len(content) == start + math.prod(shape):
            return torch.tensor(np.frombuffer(content, np.uint8)[start:].reshape(shape))
    raise SpecificationError(f"{path} is cut short or no idx file. Fetch it again.")
