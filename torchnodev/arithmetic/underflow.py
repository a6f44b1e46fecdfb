"""Keeps subnormal numbers while bounds are computed.

`torch.set_flush_denormal(True)` makes the processor read and write them as 0, in numpy and Python
too. A comparison or a cast then loses an end point, and a large factor magnifies the loss.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchnodev.errors import UnsupportedModelError

_GRAIN = 2**15  # Torch gives a thread at least this many entries of an operation.

with torch.inference_mode(False):
    # Made from its bits, since flushing may be on during the import.
    _SUBNORMAL = torch.ones((), dtype=torch.int32, device="cpu").view(torch.float32)


@contextmanager
def gradual_underflow() -> Iterator[None]:
    """No thread that computes for this one flushes subnormals. The settings are then restored."""
    was_flushing, threads = _is_flushing(), torch.get_num_threads()
    is_serial = False
    try:
        if was_flushing:
            torch.set_flush_denormal(False)
        # Torch's threads keep the setting with which they started, and no call changes it.
        is_serial = threads > 1 and not _SUBNORMAL.expand(threads * _GRAIN).bool().all()
        if is_serial:
            torch.set_num_threads(1)
        yield
        if _is_flushing():
            raise UnsupportedModelError(
                "Subnormal numbers were flushed to zero while bounds were computed, so these may "
                "be wrong. Call torch.set_flush_denormal outside the model and any callback."
            )
    finally:
        if is_serial:
            torch.set_num_threads(threads)
        if _is_flushing() != was_flushing:
            torch.set_flush_denormal(was_flushing)


def _is_flushing() -> bool:
    """Torch cannot be asked for the setting."""
    return sys.float_info.min / 2 == 0
