"""The look that all pictures share, and their saving."""

import io
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from torchnodev.errors import SpecificationError
from torchnodev.results.atomic import FilePath, write_atomically

INK, MUTED, FRAME = "#1f2933", "#616e7c", "#cbd2d9"
GREEN, BLUE, AMBER, RED, VIOLET = "#23875a", "#2f74c0", "#c9820a", "#d12f3f", "#7a52b3"
# Fills, and the edge of a window in time.
PALE_GREEN, PALE_BLUE, PALE_AMBER, PALE_RED = "#eaf6ee", "#cfe2f6", "#fbd98e", "#fdf3f2"
LIGHT_GREEN, LIGHT_BLUE = "#b5dcc3", "#8fbcec"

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
