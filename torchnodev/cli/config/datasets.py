"""The data set that a config names: a file, one of torchvision's, or the user's own class."""

import inspect
import itertools
import os
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset, IterableDataset, Subset

from torchnodev.cli.config.files import mnist
from torchnodev.cli.config.files.sources import read_dataset
from torchnodev.cli.config.imports import importing_from
from torchnodev.cli.config.keys import section
from torchnodev.cli.config.models import build_instance
from torchnodev.cli.config.reading import located
from torchnodev.errors import SpecificationError
from torchnodev.messages import describe, suggestion


def build_dataset(data: Any, code_folder: Path, root_folder: Path) -> Any:
    """`root_folder` is what a relative `root` starts from."""
    if isinstance(data, dict) and "class_path" in data:
        with importing_from(code_folder):
            return build_instance(data, "data")
    if _is_path(data):
        return read_dataset(data)
    data = {"name": data} if isinstance(data, str) else data
    keys = "name", "root", "train", "download", "init_args", "class_path", "path"
    data = section(data, "data", keys)
    for key in ("train", "download"):
        if not isinstance(data.get(key, False), bool):
            raise SpecificationError(f"data.{key} must be true or false, not {data[key]!r:.80}.")
    root = root_folder / Path(str(data.get("root", "data"))).expanduser()
    name = next((n for n in mnist.NAMES if n.lower() == str(data.get("name")).lower()), None)
    if name is None or "init_args" in data:
        return _from_torchvision(data, root)
    found = mnist.find_mnist(name, root, data.get("train", False))
    return _from_torchvision(data, root) if found is None else found


def _is_path(data: Any) -> bool:
    """A plain word is one of torchvision's names, or else a folder if there is one."""
    if isinstance(data, dict):
        if data.get("path") is not None and data.get("name") is not None:
            raise SpecificationError(
                "data has both a name and a path. Keep one, or replace all of it with --data PATH."
            )
        return data.get("path") is not None
    if isinstance(data, str) and data.isidentifier():
        return Path(located(data)).is_dir() and data.lower() not in _torchvision_names()
    return isinstance(data, str | os.PathLike)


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


def _torchvision_names() -> dict[str, str]:
    from torchvision import datasets

    return {name.lower(): name for name in datasets.__all__ if name[0].isupper()}


def _from_torchvision(data: dict[str, Any], root: Path) -> Any:
    from torchvision import datasets, transforms

    names = _torchvision_names()
    name = names.get(str(data.get("name")).lower())
    if name is None:
        raise SpecificationError(
            f"torchvision has no data set {data.get('name')!r}."
            f"{suggestion(data.get('name'), names.values())} Give a name such as MNIST, or "
            "the path of a file or of a folder of images."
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
    if name in mnist.NAMES:
        files = " and ".join(mnist.file_names(train))
        place = f"Put {files}, gzipped or not, into {root.absolute() / name / 'raw'}"
    if data.get("download"):
        raise SpecificationError(f"{name} could not be downloaded. {place}.") from failure
    raise SpecificationError(
        f"{name} is missing or unreadable. {place}; or name another folder with --data.root; "
        "or fetch it with --data.download true."
    ) from failure
