"""A process's peak memory, and what one job costs in time and memory."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from timing import timed

Job = Callable[[], bool]  # Says whether it succeeded, since giving up early is cheap.


class Cost(NamedTuple):
    succeeded: bool
    seconds: float  # Of CPU time.
    peak: int  # Bytes of the whole process,
    added: int  # and those above the peak before the job.


def cost_of(job: Job) -> Cost:
    """Call it in a fresh process, where no earlier job has raised the peak."""
    before = peak_bytes()
    succeeded, seconds = timed(job)
    peak = peak_bytes()
    return Cost(succeeded, seconds, peak, peak - before)


def peak_bytes() -> int:
    """The largest resident set that this process has had."""
    if sys.platform == "linux":  # There, getrusage may give a parent's peak, and cannot be reset.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def reset_peak() -> None:
    """Lower the peak to the present size. Only Linux can."""
    Path("/proc/self/clear_refs").write_text("5")
