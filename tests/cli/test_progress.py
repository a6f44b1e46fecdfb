import io
import threading
from types import SimpleNamespace

from rich.console import Console

from torchnodev.cli import progress


def report(seconds, fraction):
    return SimpleNamespace(
        verified_fraction=fraction, verified_cells=3, open_cells=1, seconds=seconds
    )


def test_a_log_gets_a_line_now_and_then_and_never_a_false_hundred(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    with progress.progress_display() as update:
        for seconds, fraction in [(1, 0.1), (11, 0.5), (12, 0.6), (25, 0.99999)]:
            update(report(seconds, fraction))
    out, err = capsys.readouterr()
    assert out == ""
    assert [line.split()[2] for line in err.splitlines()] == ["50.0%", "99.9%"]


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def write(self, text):
        count = super().write(text)
        self.written.set()
        return count


def test_a_terminal_gets_a_bar(monkeypatch):
    screen = Screen()
    console = Console(file=screen, force_terminal=True, force_interactive=True, _environ={})
    monkeypatch.setattr(progress, "Console", lambda stderr: console)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.progress_display() as update:
        assert screen.written.wait(120)  # The bar starts in a thread.
        update(report(1, 0.25))
    assert "25.0% of the box proved" in screen.getvalue()
