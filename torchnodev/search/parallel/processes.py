"""Worker processes of our own. Each has its own executor, so one's death spares the others."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from importlib import import_module
from multiprocessing import resource_tracker

_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def cores() -> int:
    """Those that this process may use, a container's quota included."""
    import loky

    return loky.cpu_count()


class Process:
    """One of `among` processes. Loky starts it afresh, and does not run the user's script in it."""

    def __init__(self, among: int, module: str) -> None:
        import loky

        environment = dict.fromkeys(_THREAD_LIMITS, str(max(1, cores() // among)))
        environment["PYTHONFAULTHANDLER"] = ""  # A crash is reported by the search.
        # Loky would take a worker's growing caches for a leak, and restart it.
        environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(2**62)
        self.executor = loky.ProcessPoolExecutor(
            1, initializer=_set_up_worker, initargs=(os.getpid(),), env=environment
        )
        with _interrupts_blocked_in_children():
            self.started: Future[None] = self.executor.submit(_load, module)

    def stop(self) -> None:
        self.executor.shutdown(kill_workers=True)


@contextmanager
def _interrupts_blocked_in_children() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal. A child inherits the mask that blocks it."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # Started later, it would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _set_up_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":  # There, a process keeps the id of a dead parent.
        threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A parent that is killed cannot stop its workers."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _load(module: str) -> None:
    import_module("torchnodev.search.parallel.serving")
    if module.startswith("torchnodev."):
        import_module(module)
