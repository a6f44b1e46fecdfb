"""The picture of a result: its inputs, its outputs, and a counterexample's way between them."""

import io
import textwrap
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from torchnodev.errors import SpecificationError
from torchnodev.properties.half_spaces import HalfSpaces
from torchnodev.properties.inside import Inside
from torchnodev.results.atomic import FilePath, write_atomically
from torchnodev.results.panel import FRAME, INK, MUTED, Panel, to_array
from torchnodev.results.result import Result, Verdict, headline, percentage

GREEN, _BLUE, AMBER, RED, _VIOLET = "#23875a", "#2f74c0", "#c9820a", "#d12f3f", "#7a52b3"
_VERDICT_COLOURS = {Verdict.SAFE: GREEN, Verdict.FALSIFIED: RED, Verdict.UNKNOWN: AMBER}

Style = dict[str, Any]
_BOX: Style = {"facecolor": "none", "edgecolor": INK, "linewidth": 1.4, "zorder": 4}
_VERIFIED: Style = {"facecolor": "#cfe2f6", "edgecolor": _BLUE, "linewidth": 0.9, "zorder": 2}
_OPEN: Style = {"facecolor": to_rgba("#fbd98e", 0.8), "edgecolor": AMBER, "linewidth": 0.9}
_ENCLOSURE: Style = {"facecolor": "none", "edgecolor": _VIOLET, "linewidth": 1.4, "zorder": 5}
_SAMPLES: Style = {"color": INK, "marker": "o", "markersize": 2.4, "markeredgewidth": 0, "ls": ""}
_WITNESS: Style = {"color": RED, "marker": "X", "markersize": 11, "mec": "white", "ls": ""}


def save_plot(result: Result, path: FilePath, coordinates: tuple[int, int] = (0, 1)) -> None:
    save_figure(draw(result, coordinates), path)


def save_figure(figure: Figure, path: FilePath) -> None:
    suffix = Path(path).suffix.lower().removeprefix(".") or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise SpecificationError(f"Cannot draw a .{suffix} file. End {path} in .png, .svg or .pdf.")
    picture = io.BytesIO()
    figure.savefig(picture, format=suffix, dpi=160, facecolor="white")
    write_atomically(path, picture.getvalue())


def draw(result: Result, coordinates: tuple[int, int] = (0, 1)) -> Figure:
    inputs, outputs = result.inputs.lower.numel(), _output_size(result)
    coordinates = _checked(coordinates, max(inputs, outputs, 2))
    titles = ["Inputs"] + ["Trajectory"] * (result.trajectory is not None)
    titles += ["Outputs"] * (outputs > 0)
    figure = Figure(figsize=(max(4.4 * len(titles), 9.6), 5.2), layout="constrained")
    axes = dict(zip(titles, figure.subplots(1, len(titles), squeeze=False)[0], strict=True))
    for title, one in axes.items():
        style_axes(one, title)
    _draw_inputs(Panel(axes["Inputs"], "input", inputs, coordinates), result)
    if outputs:
        _draw_outputs(Panel(axes["Outputs"], "output", outputs, coordinates), result)
    if "Trajectory" in axes:
        _draw_trajectory(axes["Trajectory"], result, coordinates)
    _caption(figure, result)
    return figure


def _output_size(result: Result) -> int:
    shown = result.enclosure, result.samples, result.witness_output, result.cell_enclosures
    return next((values.shape[-1] for values in shown if values is not None), 0)


def _checked(coordinates: Any, size: int) -> tuple[int, int]:
    pair = list(coordinates) if isinstance(coordinates, tuple | list) else []
    valid = all(isinstance(index, Integral) and 0 <= int(index) < size for index in pair)
    if len(pair) != 2 or not valid or pair[0] == pair[1]:
        raise SpecificationError(
            f"Cannot plot the coordinates {coordinates!r}. "
            f"Give two different whole numbers from 0 to {size - 1}."
        )
    return int(pair[0]), int(pair[1])


def _draw_inputs(panel: Panel, result: Result) -> None:
    panel.frame([panel.corners(result.inputs)])
    panel.boxes(result.inputs, 0.3, label="initial box", **_BOX)
    panel.boxes(result.cells, 0.3, label="verified cells", **_VERIFIED)
    panel.boxes(result.open_cells, 0.3, label="open cells", zorder=3, **_OPEN)
    if result.witness is not None:
        panel.points(result.witness, label="counterexample", zorder=8, **_WITNESS)


def _draw_outputs(panel: Panel, result: Result) -> None:
    points = result.samples, result.witness_output
    subjects = [panel.project(values) for values in points if values is not None]
    if result.cell_enclosures is not None:
        subjects.append(panel.corners(result.cell_enclosures))
    enclosure = [] if result.enclosure is None else [panel.corners(result.enclosure)]
    rows, label = _safe_rows(panel, result)
    panel.frame(subjects, [*enclosure, _nearest_limits(rows, subjects or enclosure)])
    if len(rows):
        panel.axes.set_facecolor("#fdf3f2")
        panel.region(rows, "#eaf6ee", GREEN, label)
    if result.cell_enclosures is not None:
        style = _VERIFIED | {"facecolor": to_rgba("#8fbcec", 0.5)}
        panel.boxes(result.cell_enclosures, 0.3, label="cell enclosures", **style)
    if result.enclosure is not None:
        panel.boxes(result.enclosure, 0.45, label="unsplit enclosure", ls="--", **_ENCLOSURE)
        lower, upper = enclosure[0]
        if not np.isfinite(enclosure[0]).all():
            panel.note("the unsplit enclosure is unbounded")
        elif (lower < panel.view[0]).any() or (upper > panel.view[1]).any():
            panel.note("the unsplit enclosure reaches beyond this view")
    if result.samples is not None and len(result.samples):
        panel.points(result.samples, label="sampled outputs", alpha=0.7, zorder=6, **_SAMPLES)
    if result.witness_output is not None:
        panel.points(result.witness_output, label="counterexample", zorder=8, **_WITNESS)


def _safe_rows(panel: Panel, result: Result) -> tuple[np.ndarray, str]:
    """The property's rows (a, b, c) that involve no coordinate but the panel's, and their label."""
    if not isinstance(result.property, Inside | HalfSpaces):
        return np.empty((0, 3)), ""
    weight, bias = map(to_array, result.property.margins(panel.size))
    shown = np.flatnonzero(~np.delete(weight, panel.coordinates, axis=1).any(1))
    rows = np.zeros((len(shown), 3))
    rows[:, : len(panel.coordinates)], rows[:, 2] = weight[shown][:, panel.coordinates], bias[shown]
    share = "" if len(shown) == len(bias) else f" ({len(shown)} of {len(bias)} limits)"
    return rows, f"safe set{share}"


def _nearest_limits(rows: np.ndarray, subjects: list[np.ndarray]) -> np.ndarray:
    """The point of each row's line that is nearest to the subjects' middle."""
    places = np.concatenate([np.empty((0, 2)), *subjects])
    places = places[np.isfinite(places).all(1)]
    middle = np.median(places, axis=0) if len(places) else np.zeros(2)
    normals = rows[:, :2]
    with np.errstate(all="ignore"):  # What overflows is left out of the view.
        return middle - normals * ((normals @ middle + rows[:, 2]) / (normals**2).sum(1))[:, None]


def _draw_trajectory(axes: Axes, result: Result, coordinates: tuple[int, int]) -> None:
    states, times = result.trajectory, result.trajectory_times
    assert states is not None
    size = states.shape[1]
    if size == 1:
        clock = np.arange(len(states)) if times is None else to_array(times)
        path = np.column_stack([clock, to_array(states)])
        axes.set_xlabel("time", color=MUTED)
        axes.set_ylabel("state[0]", color=MUTED)
    else:
        panel = Panel(axes, "state", size, coordinates)
        path = panel.project(states)
        # The box and the safe set belong here only where no layer stands between them and the ODE.
        starts, ends = _same(result.witness, states[0]), _same(result.witness_output, states[-1])
        panel.frame([path, panel.corners(result.inputs)] if starts else [path])
        if starts:
            panel.boxes(result.inputs, 0, **_BOX)
        if ends and len((safe := _safe_rows(panel, result))[0]):
            panel.region(safe[0], "#eaf6ee", GREEN, safe[1])
    axes.plot(*path.T, color=RED, linewidth=1.7, zorder=7, label="trajectory")
    axes.plot(*path[0], color=RED, marker="o", markersize=5, zorder=8)
    axes.plot(*path[-1], zorder=8, **_WITNESS)


def _same(values: Any, state: Any) -> bool:
    if values is None or values.numel() != state.numel():
        return False
    return np.allclose(to_array(values).ravel(), to_array(state), rtol=1e-5, atol=1e-7)


def style_axes(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", color=INK, fontsize=11, fontweight="bold")
    axes.tick_params(colors=MUTED, labelsize=8.5, length=3, color=FRAME)
    axes.locator_params(nbins=5)
    for spine in axes.spines.values():
        spine.set_color(FRAME)


def _caption(figure: Figure, result: Result) -> None:
    width, height = figure.get_size_inches()
    figure.set_layout_engine("constrained", rect=(0.01, 0, 0.98, 1 - 0.8 / height), wspace=0.05)
    summary = result.reason
    if result.verdict == Verdict.UNKNOWN:
        summary = f"{percentage(result.verified_fraction)} of the box is verified. {summary}"
    text: Style = {"parse_math": False, "usetex": False, "va": "top"}
    colour = _VERDICT_COLOURS[result.verdict]
    figure.text(0.02, 0.97, headline(result), color=colour, fontsize=15, weight="bold", **text)
    summary = textwrap.fill(summary, int(13 * width), max_lines=2)
    figure.text(0.02, 0.91, summary, color=MUTED, fontsize=9.5, **text)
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
