"""The display of a long run's progress, on standard error."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console

from torchnodev.results.report import Report
from torchnodev.results.wording import percentage, radius

if TYPE_CHECKING:
    from torchnodev.search.verify import Progress

_QUIET_SECONDS = 1.0  # A shorter run shows nothing.
_SECONDS_BETWEEN_LINES = 10.0  # In a log file, where no bar can be redrawn.

# Takes the share that is done, if it is known, a summary, and the seconds so far.
_Update = Callable[[float | None, str, float], None]


@contextmanager
def progress_display() -> Iterator[Callable[["Progress"], None]]:
    """Gives the function to pass to `verify` as `progress`."""
    with _display("Bounding the whole box") as update:
        yield lambda now: update(now.verified_fraction, _summary(now), now.seconds)


@contextmanager
def count_display(eps: float, total: int | None) -> Iterator[Callable[[Report], None]]:
    """Gives the function to pass to `evaluate` as `progress`."""
    title = f"eps {radius(eps)}"

    def tell(now: Report) -> None:
        done = now.total - now.unfinished
        counts = (
            f"{title}: {done:,}/{f'{total:,}' if total else '?'}, {now.certified:,} certified, "
            f"{now.falsified:,} falsified, {now.unknown - now.unfinished:,} unknown"
        )
        update(done / total if total else None, counts, now.seconds)

    with _display(title) as update:
        yield tell


def _summary(progress: "Progress") -> str:
    return (
        f"{percentage(progress.verified_fraction)} of the box proved; "
        f"cells: {progress.verified_cells} verified, {progress.open_cells} open"
    )


@contextmanager
def _display(title: str) -> Iterator[_Update]:
    console = Console(stderr=True)
    with _bar(console, title) if console.is_interactive else _lines(console) as update:
        yield update


@contextmanager
def _bar(console: Console, title: str) -> Iterator[_Update]:
    columns = bars.BarColumn(20), bars.TextColumn("{task.description}"), bars.TimeElapsedColumn()
    bar = bars.Progress(*columns, console=console, transient=True, refresh_per_second=4)
    task = bar.add_task(title, total=1.0)
    # A timer, since the first report may itself be long in coming.
    timer = threading.Timer(_QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda share, summary, _: bar.update(task, completed=share, description=summary)
    finally:
        timer.cancel()
        timer.join()
        bar.stop()


@contextmanager
def _lines(console: Console) -> Iterator[_Update]:
    last_line = 0.0

    def update(share: float | None, summary: str, seconds: float) -> None:
        nonlocal last_line
        if seconds - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = seconds
            console.out(f"{seconds:.0f} s: {summary}", highlight=False)

    yield update
