"""Keeping the work of a long run: its file is written as it goes, and when SIGTERM comes."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torchnodev.deadline import Deadline
from torchnodev.errors import SpecificationError
from torchnodev.results.atomic import FilePath, is_stream
from torchnodev.results.report import Report
from torchnodev.results.result import Result

_SECONDS_BETWEEN_SAVES = 3.0
_WORK_PER_SAVE = 4  # A file so large that it is slow to write gets at most a fifth of the time.


class Saver:
    """Writes the states of one run to a file. Without a path it does nothing."""

    def __init__(self, path: FilePath | None) -> None:
        self._path = path
        # A pipe would get one document after another, so it gets the last alone.
        self.saves_as_it_goes = path is not None and not is_stream(path)
        self._next, self._has_saved = Deadline(0), False

    def save_if_due(self, state: Callable[[], Result | Report]) -> None:
        if self.saves_as_it_goes and self._next.remaining <= 0:
            started = time.perf_counter()
            self.save(state())
            cost = time.perf_counter() - started
            self._next = Deadline(max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * cost))

    def save(self, state: Result | Report) -> None:
        """A bad path is refused at the first save. A disk that fills up later ends no run."""
        if self._path is None:
            return
        try:
            state.save(self._path)
            self._has_saved = True
        except SpecificationError as error:
            if not self._has_saved:
                raise
            warnings.warn(f"{error} The file holds an earlier state of the run.", stacklevel=1)


class _Termination:
    """A handler that interrupts once, so that a second SIGTERM cannot cut the saving short."""

    has_come = False

    def __call__(self, *_: Any) -> None:
        if not self.has_come:
            self.has_come = True
            raise KeyboardInterrupt


@contextmanager
def sigterm_as_interrupt(enabled: bool = True) -> Iterator[None]:
    """In the block SIGTERM acts as Ctrl-C. After it the program exits, or its own handler runs.

    So a program that is told to end still ends, and does not go on to its next run.
    """
    usual, handler = signal.getsignal(signal.SIGTERM), _Termination()
    is_taken = usual in (None, signal.SIG_IGN) or isinstance(usual, _Termination)
    if not enabled or is_taken or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        signal.signal(signal.SIGTERM, handler)
        yield
    finally:
        signal.signal(signal.SIGTERM, usual)
        if handler.has_come and usual == signal.SIG_DFL:
            # With the status that a shell reports, but after Python has cleaned up.
            raise SystemExit(128 + signal.SIGTERM)
        if handler.has_come:
            signal.raise_signal(signal.SIGTERM)
