"""What the scripts in this folder share: reference figures, the plain solve and tables."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text
from torchdiffeq import odeint

from torchnodev import Interval, ODEBlock


class Reference(NamedTuple):
    """A problem's published verdict, or "OPEN", and the box that real trajectories reach."""

    verdict: str
    reached: Interval


def references() -> dict[str, Reference]:
    """The reference of each bundled problem.

    The reached boxes are the extremes found by sampling and gradient ascent, solved to 1e-9 and
    written with nine digits. The systems are credited in torchnodev/benchmarks/systems.py.
    """
    problems = json.loads(Path(__file__).with_name("reference.json").read_text("utf-8"))
    return {
        name: Reference(data["verdict"], Interval(data["reached_lower"], data["reached_upper"]))
        for name, data in problems.items()
    }


def plain_solve(block: ODEBlock, inputs: Interval) -> Callable[[], object]:
    """The unit of time: one solve from the box's centre, in float64 at default tolerances."""
    centre = inputs.centre.double()
    times = torch.tensor(
        block.t if isinstance(block.t, tuple) else (0, block.t), dtype=centre.dtype
    )

    def solve() -> object:
        with torch.no_grad():
            return odeint(block.field, centre, times)

    return solve


def print_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print rows, whose keys are the headings, in Markdown as the docs hold it."""
    table = Table(*rows[0], box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row.values()))
    print(title)
    Console(width=200).print(table)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return "" if value is None else str(value)
