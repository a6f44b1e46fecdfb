"""Where a picture goes, with its caption and its legend."""

import io
import math
import textwrap
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from torchnodev.errors import SpecificationError
from torchnodev.results.atomic import FilePath, write_atomically
from torchnodev.results.style import INK, MUTED, Style

_LEGEND: Style = {"labelcolor": INK, "handlelength": 1.8, "columnspacing": 1.4}


class Canvas:
    """The caller's axes `ax`, or else a new figure. Either is saved to `path`, if there is one.

    A new figure that is not saved belongs to pyplot, so a notebook or `plt.show()` shows it.
    `caption` is a headline and a sentence, which only a new figure gets.
    """

    def __init__(
        self, path: FilePath | None, ax: Any = None, caption: tuple[str, str] | None = None
    ) -> None:
        if ax is None and isinstance(path, Axes | np.ndarray | list | tuple):
            raise SpecificationError("The first argument is a file's path. Pass axes as ax=.")
        self._path, self._caption = path, caption
        self.given: list[Axes] = [] if ax is None else np.ravel(np.array(ax, object)).tolist()
        if ax is not None and not (self.given and all(isinstance(a, Axes) for a in self.given)):
            raise SpecificationError(
                f"ax must be matplotlib axes, as `plt.subplots` gives them, not {ax!r:.80}."
            )
        self._format = Path(path or "").suffix.lower().removeprefix(".") or "png"
        if self._format not in FigureCanvasBase.get_supported_filetypes():
            raise SpecificationError(
                f"Cannot draw a .{self._format} file. End {path} in .png, .svg or .pdf."
            )

    def new_figure(self, width: float, height: float) -> Figure:
        if self._path is not None:
            return Figure(figsize=(width, height), layout="constrained")
        from matplotlib import pyplot

        return pyplot.figure(figsize=(width, height), layout="constrained")

    def one_axes(self, width: float, height: float) -> Axes:
        if len(self.given) > 1:
            raise SpecificationError(f"This picture takes one axes, not {len(self.given)}.")
        return self.given[0] if self.given else self.new_figure(width, height).subplots()

    def finish(self, panels: list[Axes]) -> None:
        figure = panels[0].figure.figure  # The whole figure, also from within a subfigure.
        assert isinstance(figure, Figure)
        if not self.given:
            _add_caption(figure, self._caption)
            _add_legend(figure, _entries(panels))
        for axes in self.given:
            if entries := _entries([axes]):
                axes.set_title("", loc="left")
                axes.legend(entries.values(), entries, fontsize=8, **_LEGEND).set_zorder(10)
        if self._path is not None:
            picture = io.BytesIO()
            # Many publishers refuse the Type 3 fonts that matplotlib embeds by default.
            with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
                figure.savefig(picture, format=self._format, dpi=160, facecolor="white")
            write_atomically(self._path, picture.getvalue())


def _entries(panels: list[Axes]) -> dict[str, Any]:
    handles_and_labels = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    return {label: handle for pairs in handles_and_labels for handle, label in pairs}


def _add_caption(figure: Figure, caption: tuple[str, str] | None) -> None:
    if caption is None:
        return
    (headline, sentence), (width, height) = caption, figure.get_size_inches()
    figure.set_layout_engine("constrained", rect=(0.01, 0, 0.98, 1 - 0.85 / height), wspace=0.05)
    text: Style = {"parse_math": False, "usetex": False, "va": "top"}
    size = min(14, 105 * width / len(headline))
    figure.text(0.02, 1 - 0.16 / height, headline, color=INK, size=size, weight="bold", **text)
    sentence = textwrap.fill(sentence, int(13 * width), max_lines=2)
    figure.text(0.02, 1 - 0.47 / height, sentence, color=MUTED, size=9.5, **text)


def _add_legend(figure: Figure, entries: dict[str, Any]) -> None:
    if entries:
        widths = sorted((0.55 + 0.065 * len(label) for label in entries), reverse=True)  # Inches.
        fitting = max(1, int((np.cumsum(widths) <= figure.get_size_inches()[0]).sum()))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / fitting))
        place: Style = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        figure.legend(entries.values(), entries, fontsize=9, **place, **_LEGEND)
