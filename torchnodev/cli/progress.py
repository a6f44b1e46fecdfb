"""The display of a long run's progress, on standard error."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console

if TYPE_CHECKING:
    from torchnodev.search.progress import Progress

_QUIET_SECONDS = 1.0  # A shorter run shows nothing.
_SECONDS_BETWEEN_LINES = 10.0  # In a log file, where no bar can be redrawn.


@contextmanager
def progress_display() -> Iterator[Callable[["Progress"], None]]:
    """Gives the function to pass to `verify` as `progress`."""
    console = Console(stderr=True)
    with (_bar if console.is_interactive else _lines)(console) as update:
        yield update


def _summary(progress: "Progress") -> str:
    share = int(progress.verified_fraction * 1000) / 10  # Rounded down: 100 % means all.
    return (
        f"{share:.1f} % of the box proved; "
        f"cells: {progress.verified_cells} verified, {progress.open_cells} open"
    )


@contextmanager
def _bar(console: Console) -> Iterator[Callable[["Progress"], None]]:
    columns = bars.BarColumn(20), bars.TextColumn("{task.description}"), bars.TimeElapsedColumn()
    bar = bars.Progress(*columns, console=console, transient=True, refresh_per_second=4)
    task = bar.add_task("Bounding the whole box", total=1.0)
    # A timer, since the first report may itself be long in coming.
    timer = threading.Timer(_QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda now: bar.update(
            task, completed=now.verified_fraction, description=_summary(now)
        )
    finally:
        timer.cancel()
        timer.join()
        bar.stop()


@contextmanager
def _lines(console: Console) -> Iterator[Callable[["Progress"], None]]:
    last_line = 0.0

    def update(now: "Progress") -> None:
        nonlocal last_line
        if now.seconds - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = now.seconds
            console.out(f"{now.seconds:.0f} s: {_summary(now)}", highlight=False)

    yield update
