"""What can go wrong in a search, other than a refusal or a limit."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchnodev.deadline import OutOfTime
from torchnodev.errors import TorchNODEVError, UnsupportedModelError
from torchnodev.messages import describe

_NO_MEMORY = (
    "There is not enough memory. Use a smaller model or batch, fewer workers, or method='interval'."
)


class Fault(Exception):
    """Some work was not done. The search turns this into UNKNOWN, with the message as reason."""


def _is_out_of_memory(error: BaseException | None) -> bool:
    """On the CPU, torch's allocator raises a plain RuntimeError."""
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    signs = ("DefaultCPUAllocator", "bad_alloc")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


@contextmanager
def memory_errors_as_refusals() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _is_out_of_memory(error) or _is_out_of_memory(error.__cause__):
            raise UnsupportedModelError(_NO_MEMORY) from error
        raise


@contextmanager
def errors_as_faults() -> Iterator[None]:
    """Turn an unexpected exception into a Fault, which, unlike it, is sure to pickle."""
    try:
        yield
    except (TorchNODEVError, OutOfTime, Fault):
        raise
    except Exception as error:
        if _is_out_of_memory(error):
            raise Fault(_NO_MEMORY) from error
        raise Fault(f"An unexpected error stopped the search: {describe(error)}.") from error


@contextmanager
def interrupts_delayed() -> Iterator[None]:
    """Put off Ctrl-C and a handled SIGTERM until the block ends, so that it is not half done."""
    with _delayed(signal.SIGINT), _delayed(signal.SIGTERM):
        yield


@contextmanager
def _delayed(number: signal.Signals) -> Iterator[None]:
    handler = signal.getsignal(number)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received = []
    try:
        signal.signal(number, lambda *arguments: received.append(arguments))
        yield
    finally:
        signal.signal(number, handler)
        if received:
            handler(*received[0])
