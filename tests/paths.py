"""Where the files are that tests read."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "results" / "stored"


def manual(page):
    return (ROOT / "docs" / page).read_text("utf-8")
