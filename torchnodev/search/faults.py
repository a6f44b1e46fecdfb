"""What can go wrong in a search, other than a refusal or a limit."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torchnodev.deadline import OutOfTime
from torchnodev.errors import TorchNODEVError


class Fault(Exception):
    """Some work was not done. The search turns this into UNKNOWN, with the message as reason."""


def describe(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {first_line}" if first_line else type(error).__name__


@contextmanager
def errors_as_faults() -> Iterator[None]:
    """Turn an unexpected exception into a Fault, which, unlike it, is sure to pickle."""
    try:
        yield
    except (TorchNODEVError, OutOfTime, Fault):
        raise
    except Exception as error:
        raise Fault(f"An unexpected error stopped the search: {describe(error)}.") from error


@contextmanager
def interrupts_delayed() -> Iterator[None]:
    """Put off Ctrl-C until the block ends, so that no process is left half started or stopped."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received = []
    try:
        signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])
