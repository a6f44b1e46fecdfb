"""The version of this package."""

from functools import cache
from importlib import metadata


@cache
def installed_version() -> str:
    try:
        return metadata.version("torchnodev")
    except metadata.PackageNotFoundError:  # Run from a checkout.
        return "unknown"
