"""The phase plane: the tube of states, runs within it, and the sets to avoid and to reach."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.errors import SpecificationError
from torchnodev.properties.linear import Avoid
from torchnodev.properties.temporal import Always, Eventually
from torchnodev.results.canvas import Canvas
from torchnodev.results.findings import Findings
from torchnodev.results.panel import Panel, checked_coordinates
from torchnodev.results.regions import (
    draw_goals,
    draw_limits,
    landmarks,
    obstacles,
    output_regions,
    state_regions,
)
from torchnodev.results.style import (
    BEHIND_TEXT,
    BLUE,
    BOX,
    FAR,
    INK,
    LIGHT_BLUE,
    PALE_VIOLET,
    RED,
    SAMPLED_RUNS,
    VIOLET,
    WITNESS,
    WITNESS_RUN,
    style_axes,
    to_array,
)
from torchnodev.results.time_tube import TimeTube

_LEAST_GAP = 0.1  # Between two times that are marked, as a share of the view.


def plot_phase(result: Findings, coordinates: tuple[int, int], canvas: Canvas) -> Axes:
    coordinates = check_phase(state_size(result), coordinates)
    axes = canvas.one_axes(6.4, 6.0)
    draw_phase(axes, result, coordinates)
    canvas.finish([axes])
    return axes


def state_size(result: Findings) -> int:
    """0 if the result holds no state of an ODE."""
    states = result.trajectory if result.tube is None else result.tube.states
    return 0 if states is None else states.shape[1]


def check_phase(size: int, coordinates: tuple[int, int]) -> tuple[int, int]:
    if not size:
        raise SpecificationError(
            "Only a property with Always or Eventually has a tube to draw in the phase plane. "
            "Join one to it, even a loose one such as Always(Inside(-100, 100))."
        )
    if size == 1:
        raise SpecificationError("A state of one entry has no phase plane. Plot it against time.")
    return checked_coordinates(coordinates, size)


def draw_phase(axes: Axes, result: Findings, coordinates: tuple[int, int]) -> None:
    style_axes(axes, "Phase plane")
    panel = Panel(axes, "state", state_size(result), coordinates)
    runs, tube = result.sample_trajectories, result.tube
    starts, ends = _state_is_input_and_output(result)
    limits, goals = (state_regions(result.property, kind) for kind in (Always, Eventually))
    if ends:
        for region in output_regions(result.property, " at the end"):
            (limits if isinstance(region.part, Avoid) else goals).append(region)

    focus = [panel.project(states) for states in (runs, result.trajectory) if states is not None]
    focus += [panel.corners(result.inputs)] if starts else []
    # Only a SAFE result's tube must fit in the view, since another may be far wider than the runs.
    slices = [] if tube is None else [panel.corners(tube.states)]
    focus += slices * bool(result)
    panel.frame(focus, [*slices, *landmarks(panel, limits + goals, focus or slices)])

    draw_limits(panel, limits)
    draw_goals(panel, goals)
    if tube is not None and result:
        _draw_tube(panel, tube, "tube", LIGHT_BLUE, BLUE, 2.2)
        if any(_overlaps(tube.states, box) for box in obstacles(panel, limits)):
            panel.note("the tube's boxes are wider than the sets that were proved clear")
    elif tube is not None:
        _draw_tube(panel, tube, "unsplit tube", PALE_VIOLET, VIOLET, 2.0)
    if result.cells_tube is not None:
        _draw_tube(panel, result.cells_tube, "tube of the verified cells", LIGHT_BLUE, BLUE, 2.2)
    if starts:
        # A goal may lie within it, so the goal's edge is drawn above.
        style = BOX | {"facecolor": (1, 1, 1, 0.7), "zorder": 3}
        panel.initial_set(result.inputs, result.given_inputs, **style)
    if runs is not None and result.sample_times is not None:
        for number, run in enumerate(runs):
            panel.points(run, label=None if number else "sampled trajectories", **SAMPLED_RUNS)
        _mark_times(panel, panel.project(runs[0]), to_array(result.sample_times))
    if result.trajectory is not None:
        _draw_counterexample(panel, result, result.trajectory)


def _state_is_input_and_output(result: Findings) -> tuple[bool, bool]:
    """The box and the output's sets belong here only if no layer lies between them and the ODE."""
    if result.trajectory is not None:
        first, last = result.trajectory[[0, -1]]
        return _same(result.witness, first), _same(result.witness_output, last)
    runs, outputs = result.sample_trajectories, result.samples
    if runs is None:
        return False, False
    # The runs and the sampled outputs both begin with the box's centre. A layer that only scales
    # may leave the centre in place, so the next run, which starts at a corner, is compared too.
    starts = _same(result.inputs.centre, runs[0, 0])
    if starts and result.given_inputs is None:
        starts = _same(result.inputs.radius, (runs[1, 0] - runs[0, 0]).abs())
    return starts, outputs is not None and _same(outputs[:1], runs[0, -1])


def _same(values: Tensor | None, state: Tensor) -> bool:
    """Up to the tolerance of the solves that sampled them."""
    if values is None or values.numel() != state.numel():
        return False
    return np.allclose(to_array(values).ravel(), to_array(state), rtol=1e-3, atol=1e-3)


def _overlaps(boxes: Interval, box: Interval) -> bool:
    (lower, upper), (least, most) = (map(to_array, b.box()) for b in (boxes, box))
    return bool(((lower <= most) & (least <= upper)).all(1).any())


def _draw_tube(
    panel: Panel, tube: TimeTube, label: str, fill: str, edge: str, zorder: float
) -> None:
    """The union of its slices' boxes. One with no bound would only cover the view."""
    sides = panel.corners(tube.states).reshape(2, -1, 2)
    is_bounded = np.isfinite(sides).all((0, 2))
    if not is_bounded.all():
        since = float(tube.times[np.argmin(is_bounded), 0])
        panel.note(f"the {label} is left out where it has no bound, from t = {since:.3g}")
    elif (sides < panel.view[0]).any() or (sides > panel.view[1]).any():
        panel.note(f"the {label} reaches beyond this view")
    if is_bounded.any():
        boxes = tube.states[is_bounded.tolist()]
        # Fills on top of all the edges leave only the union's outline.
        panel.boxes(
            boxes, 0, facecolor=fill, edgecolor=edge, linewidth=1.5, zorder=zorder, label=label
        )
        panel.boxes(boxes, 0, facecolor=fill, edgecolor="none", linewidth=0, zorder=zorder + 0.1)


def _mark_times(panel: Panel, path: np.ndarray, times: np.ndarray) -> None:
    """Round times along one run, but none that would be printed on top of another."""
    order, marked = np.argsort(times, kind="stable"), list[np.ndarray]()
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(times.min(), times.max()))
    for time in [times[-1], *ticks[(ticks > times.min()) & (ticks < times.max())]]:
        place = np.array([np.interp(time, times[order], side[order]) for side in path.T])
        share = (place.clip(-FAR, FAR) - panel.view[0]) / (panel.view[1] - panel.view[0])
        if np.isfinite(share).all() and all(np.hypot(*(share - m)) > _LEAST_GAP for m in marked):
            marked.append(share)
            panel.axes.plot(*place, "o", color="white", mec=INK, markersize=4.5, zorder=6.5)
            panel.axes.annotate(
                f"t = {time:.3g}",
                tuple(place),
                (6, 6),
                textcoords="offset points",
                color=INK,
                fontsize=8.5,
                bbox=BEHIND_TEXT,
                zorder=7.5,
            )


def _draw_counterexample(panel: Panel, result: Findings, states: Tensor) -> None:
    worst, times = -1, result.trajectory_times
    if result.witness_time is not None and times is not None:
        worst = int((times - result.witness_time).abs().argmin())
    panel.points(states, **WITNESS_RUN)
    panel.points(states[0], color=RED, marker="o", markersize=5, zorder=8)
    panel.points(states[worst], label="counterexample", zorder=8, **WITNESS)
