"""The bytes of a file, which may be gzipped."""

import gzip
import zlib
from pathlib import Path

from torchnodev.errors import SpecificationError


def read_content(path: Path) -> bytes:
    """The first bytes tell if it is gzipped, since browsers unzip files and keep their names."""
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise SpecificationError(f"{path} is damaged or cut short. Fetch it again.") from error
    except OSError as error:
        raise SpecificationError(f"Cannot read {path}: {error.strerror}.") from error
