"""The data set that a config names: one of torchvision's, or the user's own."""

import inspect
import itertools
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset, IterableDataset, Subset

from torchnodev.cli.config.imports import importing_from
from torchnodev.cli.config.keys import section
from torchnodev.cli.config.models import build_instance
from torchnodev.errors import SpecificationError
from torchnodev.messages import describe, suggestion

_MNIST_FILES = "{0}-images-idx3-ubyte and {0}-labels-idx1-ubyte"


def build_dataset(data: Any, code_folder: Path, root_folder: Path) -> Any:
    """`root_folder` is what a relative `root` starts from."""
    if isinstance(data, dict) and "class_path" in data:
        with importing_from(code_folder):
            return build_instance(data, "data")
    data = {"name": data} if isinstance(data, str) else data
    data = section(data, "data", ("name", "root", "train", "download", "init_args", "class_path"))
    for key in ("train", "download"):
        if not isinstance(data.get(key, False), bool):
            raise SpecificationError(f"data.{key} must be true or false, not {data[key]!r:.80}.")
    root = root_folder / Path(str(data.get("root", "data"))).expanduser()
    return _from_torchvision(data, root)


def first_samples(data: Any, count: int | None) -> Any:
    if count is None:
        return data
    if isinstance(data, IterableDataset):
        return _Head(data, count)
    if isinstance(data, Dataset):
        return Subset(data, range(min(count, len(data))))  # type: ignore[arg-type]
    if isinstance(data, tuple) and len(data) == 2:
        return data[0][:count], data[1][:count]
    raise SpecificationError(
        f"samples cannot cut a {type(data).__name__} short. Give a Dataset, or leave samples out."
    )


def sample_count(data: Any) -> int | None:
    """None where only reading the data would tell."""
    if isinstance(data, tuple) and len(data) == 2:
        data = data[1]
    elif not isinstance(data, Dataset):
        return None
    return len(data) if hasattr(data, "__len__") else None


class _Head(IterableDataset[Any]):
    def __init__(self, data: IterableDataset[Any], count: int) -> None:
        self._data, self._count = data, count

    def __iter__(self) -> Any:
        return itertools.islice(self._data, self._count)


def _from_torchvision(data: dict[str, Any], root: Path) -> Any:
    from torchvision import datasets, transforms

    names = {name.lower(): name for name in datasets.__all__ if name[0].isupper()}
    name = names.get(str(data.get("name")).lower())
    if name is None:
        raise SpecificationError(
            f"torchvision has no data set {data.get('name')!r}."
            f"{suggestion(data.get('name'), names.values())} Set data.name to one such as MNIST."
        )
    kind, train = getattr(datasets, name), data.get("train", False)
    taken = inspect.signature(kind).parameters
    arguments: dict[str, Any] = {"transform": transforms.ToTensor()}
    if "train" in taken or issubclass(kind, datasets.MNIST):
        arguments["train"] = train
    elif "split" in taken:
        arguments["split"] = "train" if train else "test"
    if "root" in taken:
        arguments["root"] = str(root)
    given = data.get("init_args", {})
    arguments |= section(given, "data.init_args", given if isinstance(given, dict) else ())
    # Files that are there are taken as they are, so the network is the last resort.
    attempts: list[dict[str, Any]] = [{}] + [{"download": True}] * data.get("download", False)
    for download in attempts:
        try:
            return kind(**arguments | download)
        except (TypeError, ValueError) as error:
            raise SpecificationError(
                f"Building {name} raised {describe(error, in_full=True)}. Check data.init_args."
            ) from error
        except (RuntimeError, OSError, AssertionError, EOFError) as error:
            failure = error
    place = f"Put its files under {root.absolute()}, as torchvision lays them out"
    if name in ("MNIST", "FashionMNIST", "KMNIST"):
        files = _MNIST_FILES.format("train" if train else "t10k")
        # torchvision looks for all four, whichever part it reads.
        others = _MNIST_FILES.format("t10k" if train else "train")
        place = f"Unzip {files}, and also {others}, into {root.absolute() / name / 'raw'}"
    if data.get("download"):
        raise SpecificationError(f"{name} could not be downloaded. {place}.") from failure
    raise SpecificationError(
        f"{name} is missing or unreadable. {place}; or name another folder with --data.root; "
        "or fetch it with --data.download true."
    ) from failure
