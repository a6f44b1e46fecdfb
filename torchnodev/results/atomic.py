"""Writing a file so that a reader finds the old one or the new one, never a part."""

import os
import shutil
import uuid
from pathlib import Path

from torchnodev.errors import SpecificationError

FilePath = str | os.PathLike[str]


def is_stream(path: FilePath) -> bool:
    """Whether it is a pipe or a device, which is written to and never replaced."""
    target = Path(path).expanduser()
    return target.exists() and not (target.is_file() or target.is_dir())


def write_atomically(path: FilePath, content: bytes) -> None:
    target = Path(path).expanduser()
    try:
        if is_stream(target):
            target.write_bytes(content)
        else:
            _replace(Path(os.path.realpath(target)), content)
    except OSError as error:
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else None
        raise SpecificationError(
            f"Cannot write {path}: {cause or error.strerror}. "
            "Name a file in a folder that you can write to."
        ) from error


def _replace(target: Path, content: bytes) -> None:
    # Beside the target, since a rename is atomic only within one file system.
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
