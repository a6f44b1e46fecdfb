"""What a command hands back: its standard output and its exit status."""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from enum import IntEnum
from typing import Any

from torchnodev.errors import SpecificationError

_STDOUT, _STDERR = 1, 2


class Status(IntEnum):
    """The exit statuses. Those of a verdict have the verdict's name."""

    SAFE = 0
    FAULT = 1
    BAD_INPUT = 2
    FALSIFIED = 3
    UNKNOWN = 4
    INTERRUPTED = 130


class ConfigWarning(UserWarning):
    """The config's model may not be the one that was trained."""


@contextmanager
def config_warnings(kind: type[Warning] = ConfigWarning) -> Iterator[list[str]]:
    """Print each warning of a kind as it arises, and collect them for the result."""
    collected: list[str] = []
    show_other = warnings.showwarning

    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, kind):
            collected.append(str(message))
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show_other(message, *details, **more)

    with warnings.catch_warnings(action="always", category=kind):
        warnings.showwarning = show_warning
        yield collected


@contextmanager
def running_user_code() -> Iterator[None]:
    """Keep the model from printing into the result, and from exiting with the status of SAFE."""
    sys.stdout.flush()
    original = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)  # For compiled code and child processes.
    try:
        with redirect_stdout(sys.stderr):
            yield
    except SystemExit as error:
        raise SpecificationError("The model's code called exit(). Remove that call.") from error
    finally:
        sys.stdout.flush()
        os.dup2(original, _STDOUT)
        os.close(original)


def show(text: str) -> None:
    """Print a result, also where the terminal's encoding lacks some of its characters."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, errors="replace").decode(encoding), flush=True)
    except BrokenPipeError:  # A reader such as `head` has left. The files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDOUT)


def as_json(data: Any) -> str:
    """Strict JSON, which any parser reads."""
    return json.dumps(data, allow_nan=False)
