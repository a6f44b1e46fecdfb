"""The records of samples that have just been read, and whether a report is of the same ones."""

import math
import zlib

import numpy as np

from torchnodev.errors import SpecificationError
from torchnodev.results.report import RECORD
from torchnodev.search.datasets.dataset import Chunk

OTHER_DATA = "Resume with the same samples in the same order, unshuffled, or start afresh."


def new_records(chunk: Chunk) -> np.ndarray:
    records = np.zeros(len(chunk.labels), RECORD)
    records["label"], records["prediction"], records["margin"] = chunk.labels.numpy(), -1, math.nan
    records["checksum"] = [zlib.crc32(image.tobytes()) for image in chunk.images.numpy()]
    for column in (*chunk.held, *([] if chunk.targets is None else [chunk.targets])):
        pairs = zip(column.numpy(), records["checksum"].tolist(), strict=True)
        records["checksum"] = [zlib.crc32(values.tobytes(), start) for values, start in pairs]
    return records


def require_labels(chunk: Chunk, classes: int) -> None:
    if (labels := chunk.labels).max() >= classes:
        raise SpecificationError(
            f"Sample {chunk.start + int(labels.argmax())} has the label {int(labels.max())}, "
            f"but the model has {classes} outputs. Give 0 to {classes - 1}."
        )


def require_same_samples(stored: np.ndarray, new: np.ndarray, start: int) -> None:
    """`new` begins at the sample `start`, and `stored` may end before it does."""
    old, identity = stored[start : start + len(new)], ["label", "checksum"]
    if len(changed := np.flatnonzero(old[identity] != new[: len(old)][identity])):
        raise SpecificationError(
            f"Sample {start + changed[0]} is not that of the report to resume. {OTHER_DATA}"
        )
