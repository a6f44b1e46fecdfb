"""NumPy's .npy and .npz files. Nothing in them is unpickled."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion

# What people call the arrays of a data set. np.savez numbers those that are given no name.
INPUT_NAMES = ("x_test", "test_x", "test_images", "x", "images", "inputs", "data", "features")
LABEL_NAMES = ("y_test", "test_y", "test_labels", "y", "labels", "label", "targets", "target")


def read_array(path: Path, name: Any, usual: Sequence[str], key: str) -> np.ndarray:
    """The array of a .npy file, or one of a .npz file.

    That is the one called `name`, which the config's `key` gives. Without a name it is the only
    array, or the only one that has a `usual` name.
    """
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            if not isinstance(loaded, np.ndarray):
                loaded = loaded[_chosen(loaded.files, name, usual, path, key)]
            elif name is not None:
                raise SpecificationError(f"{path} holds one array, with no name. Leave {key} out.")
    except SpecificationError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise SpecificationError(
            f"{path} is cut short, or holds Python objects. Save arrays of numbers with np.save."
        ) from error
    if loaded.dtype.kind not in "biufUS":
        raise SpecificationError(f"{path} holds {loaded.dtype}. Save an array of real numbers.")
    return loaded.astype(loaded.dtype.newbyteorder("="), copy=False)


def _chosen(names: list[str], name: Any, usual: Sequence[str], path: Path, key: str) -> str:
    if name is not None:
        found = [each for each in names if each == str(name)]
    else:
        found = names if len(names) == 1 else [each for each in names if each.lower() in usual]
    if len(found) != 1:
        near = "" if name is None else suggestion(name, names)
        raise SpecificationError(
            f"{path} holds the arrays {', '.join(names)}.{near} Name one of them with {key}."
        )
    return found[0]
