"""The verdict above a result's picture, and the legend below it."""

import textwrap
from typing import Any

from matplotlib.figure import Figure

from torchnodev.results.result import Result, Verdict
from torchnodev.results.result_text import headline
from torchnodev.results.style import AMBER, GREEN, INK, MUTED, RED, Style
from torchnodev.results.wording import percentage

_VERDICT_COLOURS = {Verdict.SAFE: GREEN, Verdict.FALSIFIED: RED, Verdict.UNKNOWN: AMBER}


def caption(figure: Figure, result: Result) -> None:
    width, height = figure.get_size_inches()
    figure.set_layout_engine("constrained", rect=(0.01, 0, 0.98, 1 - 0.8 / height), wspace=0.05)
    summary = result.reason
    if result.verdict == Verdict.UNKNOWN:
        summary = f"{percentage(result.verified_fraction)} of the box is verified. {summary}"
    text: Style = {"parse_math": False, "usetex": False, "va": "top"}
    colour = _VERDICT_COLOURS[result.verdict]
    figure.text(
        0.02, 1 - 0.16 / height, headline(result), color=colour, fontsize=15, weight="bold", **text
    )
    summary = textwrap.fill(summary, int(13 * width), max_lines=2)
    figure.text(0.02, 1 - 0.47 / height, summary, color=MUTED, fontsize=9.5, **text)
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=len(entries) if len(entries) <= width / 1.55 else 4,
        frameon=False,
        fontsize=9,
        labelcolor=INK,
        handlelength=1.5,
        columnspacing=1.6,
    )
