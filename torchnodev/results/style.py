"""The look that all pictures of a result share, and their saving."""

import io
import textwrap
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from torchnodev.errors import SpecificationError
from torchnodev.results.atomic import FilePath, write_atomically
from torchnodev.results.panel import FRAME, INK, MUTED
from torchnodev.results.result import Result, Verdict
from torchnodev.results.result_text import headline
from torchnodev.results.wording import percentage

GREEN, BLUE, AMBER, RED, VIOLET = "#23875a", "#2f74c0", "#c9820a", "#d12f3f", "#7a52b3"
_VERDICT_COLOURS = {Verdict.SAFE: GREEN, Verdict.FALSIFIED: RED, Verdict.UNKNOWN: AMBER}

Style = dict[str, Any]
WITNESS: Style = {"color": RED, "marker": "X", "markersize": 11, "mec": "white", "ls": ""}
AVOIDED: Style = {"facecolor": to_rgba(RED, 0.12), "edgecolor": to_rgba(RED, 0.6), "hatch": "//"}


def save_figure(figure: Figure, path: FilePath) -> None:
    suffix = Path(path).suffix.lower().removeprefix(".") or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise SpecificationError(f"Cannot draw a .{suffix} file. End {path} in .png, .svg or .pdf.")
    picture = io.BytesIO()
    figure.savefig(picture, format=suffix, dpi=160, facecolor="white")
    write_atomically(path, picture.getvalue())


def style_axes(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", color=INK, fontsize=11, fontweight="bold")
    axes.tick_params(colors=MUTED, labelsize=8.5, length=3, color=FRAME)
    axes.locator_params(nbins=5)
    for spine in axes.spines.values():
        spine.set_color(FRAME)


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
