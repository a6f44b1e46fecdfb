"""An image file, and a folder of them with one subfolder for each class."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from torchnodev.errors import SpecificationError

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".ppm", ".tif", ".tiff", ".webp")


class ImageFiles(Dataset[tuple[Tensor, int]]):
    """Reads an image when it is asked for."""

    def __init__(self, files: list[Path], labels: list[int], read: Callable[[Path], Tensor]):
        self._files, self._labels, self._read = files, labels, read

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self._read(self._files[index]), self._labels[index]


def list_images(folder: Path) -> tuple[list[Path], list[str]]:
    """The files in the order of torchvision's ImageFolder, and the subfolder that each is in."""
    paths = sorted(path.relative_to(folder) for path in folder.glob("*/**/*"))
    paths = [
        path
        for path in paths
        if path.suffix.lower() in SUFFIXES
        and not any(part.startswith((".", "__MACOSX")) for part in path.parts)
    ]
    if not paths:
        raise SpecificationError(
            f"{folder} has no images in subfolders. Give each class a subfolder, as in "
            f"{folder / 'cat' / '1.png'}. For MNIST's own files, write "
            f"`data: {{name: MNIST, root: {folder}}}`."
        )
    return [folder / path for path in paths], [path.parts[0] for path in paths]


def is_grey(path: Path) -> bool:
    with _opened(path) as image:
        return image.mode in ("1", "L", "LA")


def read_pixels(path: Path, grey: bool) -> np.ndarray:
    """Bytes, as channels × height × width."""
    with _opened(path) as image:
        if image.mode.startswith(("I", "F")):  # Converting would cut them off at 255.
            raise SpecificationError(
                f"{path} has more than 8 bits a pixel. Save it with 8, or its numbers as .npy."
            )
        return np.atleast_3d(np.array(image.convert("L" if grey else "RGB"))).transpose(2, 0, 1)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            yield image
    except (OSError, Image.DecompressionBombError) as error:
        raise SpecificationError(f"{path} is cut short or no image. Replace it.") from error
