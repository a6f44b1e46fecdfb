"""The picture of a result: its inputs, its outputs, and a counterexample's way between them."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from torchnodev.arithmetic.interval import Interval
from torchnodev.errors import SpecificationError
from torchnodev.properties.base import Property, parts
from torchnodev.properties.linear import Avoid, HalfSpaces, Inside
from torchnodev.properties.rows import least_value
from torchnodev.properties.satisfies import Satisfies
from torchnodev.properties.temporal import Always, Eventually, Temporal
from torchnodev.results.atomic import FilePath
from torchnodev.results.caption import caption
from torchnodev.results.panel import Panel
from torchnodev.results.result import Result
from torchnodev.results.signal_plot import draw_signal
from torchnodev.results.style import (
    AMBER,
    AVOIDED,
    BLUE,
    GREEN,
    INK,
    LIGHT_BLUE,
    MUTED,
    PALE_AMBER,
    PALE_BLUE,
    PALE_GREEN,
    PALE_RED,
    RED,
    VIOLET,
    WITNESS,
    Style,
    save_figure,
    style_axes,
)
from torchnodev.results.time_plot import draw_margin
from torchnodev.results.view import to_array

# A property's parts, and whether each must hold on its own.
Shapes = list[tuple[Property, bool]]

_MOST_MARGINS = 4
_BOX: Style = {"facecolor": "none", "edgecolor": INK, "linewidth": 1.4, "zorder": 4}
_VERIFIED: Style = {"facecolor": PALE_BLUE, "edgecolor": BLUE, "linewidth": 0.9, "zorder": 2}
_OPEN: Style = {"facecolor": to_rgba(PALE_AMBER, 0.8), "edgecolor": AMBER, "linewidth": 0.9}
_ENCLOSURE: Style = {"facecolor": "none", "edgecolor": VIOLET, "linewidth": 1.4, "zorder": 5}
_SAMPLES: Style = {"color": INK, "marker": "o", "markersize": 2.4, "markeredgewidth": 0, "ls": ""}


def save_plot(result: Result, path: FilePath, coordinates: tuple[int, int] = (0, 1)) -> None:
    save_figure(draw(result, coordinates), path)


def draw(result: Result, coordinates: tuple[int, int] = (0, 1)) -> Figure:
    inputs, outputs = result.inputs.lower.numel(), _output_size(result)
    coordinates = _checked(coordinates, max(inputs, outputs, 2))
    titles = ["Inputs"] + ["Trajectory"] * (result.trajectory is not None)
    titles += ["Outputs"] * (outputs > 0)
    margins = 0 if result.tube is None else min(result.tube.margins.shape[1], _MOST_MARGINS)
    signals = result.disturbances[:_MOST_MARGINS]
    rows = margins + len(signals)
    figure = Figure(figsize=(max(4.4 * len(titles), 9.6), 5.2 + 2.8 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, len(titles), height_ratios=[3.4] + [2.2] * rows)
    axes = {title: figure.add_subplot(grid[0, place]) for place, title in enumerate(titles)}
    for title, one in axes.items():
        style_axes(one, title)
    _draw_inputs(Panel(axes["Inputs"], "input", inputs, coordinates), result)
    if outputs:
        _draw_outputs(Panel(axes["Outputs"], "output", outputs, coordinates), result)
    if "Trajectory" in axes:
        _draw_trajectory(axes["Trajectory"], result, coordinates)
    for index in range(margins):
        draw_margin(figure.add_subplot(grid[1 + index, :]), result, index)
    for index, signal in enumerate(signals, 1 + margins):
        draw_signal(figure.add_subplot(grid[index, :]), signal)
    caption(figure, result)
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
        panel.points(result.witness, label="counterexample", zorder=8, **WITNESS)


def _draw_outputs(panel: Panel, result: Result) -> None:
    points = result.samples, result.witness_output
    subjects = [panel.project(values) for values in points if values is not None]
    if result.cell_enclosures is not None:
        subjects.append(panel.corners(result.cell_enclosures))
    enclosure = [] if result.enclosure is None else [panel.corners(result.enclosure)]
    shapes = list(parts(result.property))
    panel.frame(subjects, [*enclosure, *_landmarks(panel, shapes, subjects or enclosure)])
    _draw_shapes(panel, shapes)
    if result.cell_enclosures is not None:
        style = _VERIFIED | {"facecolor": to_rgba(LIGHT_BLUE, 0.5)}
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
        panel.points(result.witness_output, label="counterexample", zorder=8, **WITNESS)


def _landmarks(panel: Panel, shapes: Shapes, subjects: list[np.ndarray]) -> list[np.ndarray]:
    """The places that show where a property's limits are."""
    sets = [part for part, _ in shapes if isinstance(part, Inside | HalfSpaces)]
    corners = [panel.corners(_box(panel, part)) for part, _ in shapes if isinstance(part, Avoid)]
    return [*corners, _nearest_limits(_safe_rows(panel, sets)[0], subjects)]


def _draw_shapes(panel: Panel, shapes: Shapes) -> None:
    """The set in which all that is required holds, each alternative's, and the boxes to avoid."""
    sets = [(part, needed) for part, needed in shapes if isinstance(part, Inside | HalfSpaces)]
    rows, share = _safe_rows(panel, [part for part, needed in sets if needed])
    if len(rows):
        panel.axes.set_facecolor(PALE_RED)
        panel.region(rows, PALE_GREEN, GREEN, f"safe set{share}")
    for part in (part for part, needed in sets if not needed):
        rows, share = _safe_rows(panel, [part])
        if len(rows):
            panel.region(rows, f"{GREEN}14", GREEN, f"alternative{share}", "--")
    for function, needed in shapes:
        if isinstance(function, Satisfies) and function.graph is not None:
            margin = partial(least_value, function.graph)
            if needed:
                panel.level_set(margin, f"{RED}22", GREEN, f"fails {function.name}", sign=-1)
            else:
                panel.level_set(margin, f"{GREEN}14", GREEN, "alternative")
    for box in (_box(panel, part) for part, _ in shapes if isinstance(part, Avoid)):
        limited = to_array(box.lower.isfinite() | box.upper.isfinite())
        if limited[panel.coordinates].any():
            label = "avoided" + ", in these coordinates" * bool(
                np.delete(limited, panel.coordinates).any()
            )
            panel.boxes(box, 0.6, label=label, linewidth=1.2, zorder=1.5, **AVOIDED)


def _box(panel: Panel, part: Avoid) -> Interval:
    return Interval(*(end.flatten().expand(panel.size) for end in (part.lower, part.upper)))


def _safe_rows(panel: Panel, sets: list[Inside | HalfSpaces]) -> tuple[np.ndarray, str]:
    """The rows (a, b, c) that involve no coordinate but the panel's, and a note on the others."""
    if not sets:
        return np.empty((0, 3)), ""
    margins = [map(to_array, part.margins(panel.size)) for part in sets]
    weight, bias = map(np.concatenate, zip(*margins, strict=True))
    shown = np.flatnonzero(~np.delete(weight, panel.coordinates, axis=1).any(1))
    rows = np.zeros((len(shown), 3))
    rows[:, : len(panel.coordinates)], rows[:, 2] = weight[shown][:, panel.coordinates], bias[shown]
    share = "" if len(shown) == len(bias) else f" ({len(shown)} of {len(bias)} limits)"
    return rows, share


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
        goals = _state_shapes(result.property, Eventually)
        subjects = [path, panel.corners(result.inputs)] if starts else [path]
        panel.frame(subjects, _landmarks(panel, goals, subjects))
        if starts:
            panel.boxes(result.inputs, 0, **_BOX)
        throughout = _state_shapes(result.property, Always)
        _draw_shapes(panel, throughout or (list(parts(result.property)) if ends else []))
        _draw_goals(panel, goals)
    axes.plot(*path.T, color=RED, linewidth=1.7, zorder=7, label="trajectory")
    axes.plot(*path[0], color=RED, marker="o", markersize=5, zorder=8)
    worst = -1
    if result.witness_time is not None and times is not None:
        worst = int((times - result.witness_time).abs().argmin())
    axes.plot(*path[worst], zorder=8, **WITNESS)


def _draw_goals(panel: Panel, goals: Shapes) -> None:
    for part, _ in goals:
        if isinstance(part, Inside | HalfSpaces):
            rows, share = _safe_rows(panel, [part])
            if len(rows):
                panel.region(rows, f"{BLUE}22", BLUE, f"goal{share}")
        elif isinstance(part, Avoid):
            panel.boxes(_box(panel, part), 0.6, label="to be left", ls=":", **_BOX)
        elif isinstance(part, Satisfies) and part.graph is not None:
            panel.level_set(partial(least_value, part.graph), f"{BLUE}22", BLUE, "goal")


def _state_shapes(property: Property, kind: type[Temporal]) -> Shapes:
    """What each clause of this kind asks of the state."""
    clauses = [(part, needed) for part, needed in parts(property) if isinstance(part, kind)]
    return [shape for clause, needed in clauses for shape in parts(clause.property, needed)]


def _same(values: Any, state: Any) -> bool:
    if values is None or values.numel() != state.numel():
        return False
    return np.allclose(to_array(values).ravel(), to_array(state), rtol=1e-5, atol=1e-7)
