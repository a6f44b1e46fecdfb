"""The pictures against time: of a state, of a clause's margin, and of a disturbance."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.nn.disturbance import Signal
from torchnodev.properties.base import LinearProperty, parts
from torchnodev.properties.linear import Avoid
from torchnodev.properties.rows import margins_at
from torchnodev.properties.temporal import Eventually, Temporal, clauses
from torchnodev.results.canvas import Canvas
from torchnodev.results.findings import Findings
from torchnodev.results.style import (
    AMBER,
    AVOIDED,
    BLUE,
    CROSSABLE,
    FAR,
    FRAME,
    GREEN,
    INK,
    LIGHT_BLUE,
    MUTED,
    PALE_GREEN,
    PALE_VIOLET,
    RED,
    SAMPLED_RUNS,
    VIOLET,
    WITNESS,
    WITNESS_RUN,
    Style,
    style_axes,
    to_array,
    view_range,
)

_SIGNAL_COLOURS = RED, AMBER, INK, GREEN, BLUE  # One for each entry that is drawn.


def plot_time(result: Findings, state: int | None, margin: int | None, canvas: Canvas) -> Axes:
    size = 0 if result.tube is None else result.tube.states.shape[1]
    check_choice(state, margin, size, 0 if result.tube is None else result.tube.margins.shape[1])
    axes = canvas.one_axes(9.6, 5.2)
    if state is None:
        draw_margin(axes, result, margin or 0)
    else:
        draw_state(axes, result, state)
    canvas.finish([axes])
    return axes


def check_choice(state: Any, margin: Any, states: int, margins: int) -> None:
    if not margins:
        raise SpecificationError(
            "Only a property with Always or Eventually has a tube to plot against time. "
            "Add one, or draw the inputs and the outputs."
        )
    if state is not None and margin is not None:
        raise SpecificationError("Plot either a state or a margin against time, not both.")
    for name, index, count in ("state", state, states), ("margin", margin, margins):
        if index is not None and not (isinstance(index, Integral) and 0 <= int(index) < count):
            raise SpecificationError(
                f"Cannot plot the {name} {index!r}. Give a whole number from 0 to {count - 1}."
            )


def draw_margin(axes: Axes, result: Findings, index: int) -> None:
    assert result.tube is not None
    clause, tube = clauses(result.property)[index], result.tube.margins[:, index]
    goal = ", which must reach 0 once" * isinstance(clause, Eventually)
    style_axes(axes, f"Margin over time{goal}")
    axes.set_ylabel(f"margin[{index}]", color=INK)
    samples, witness = (
        None if states is None else margins_at(clause, states)
        for states in (result.sample_trajectories, result.trajectory)
    )
    _draw_course(axes, result, to_array(tube.lower), to_array(tube.upper), samples, witness, [0])
    axes.hlines(0, *_shade_window(axes, clause), **_limit_style(clause))


def draw_state(axes: Axes, result: Findings, index: int) -> None:
    style_axes(axes, "State over time")
    axes.set_ylabel(f"state[{index}]", color=INK)
    if result.tube is None:  # There is only a counterexample's run.
        assert result.trajectory is not None
        axes.set_xlabel("time", color=INK)
        _draw_counterexample(axes, result, result.trajectory[:, index], marks_end=True)
        return
    tube, size = result.tube.states[:, index], result.tube.states.shape[1]
    shown = [
        (clause, part, required, limits)
        for clause, is_needed in parts(result.property)
        if isinstance(clause, Temporal)
        for part, required in parts(clause.property, is_needed)
        if len(limits := _limits(part, size, index))
    ]
    samples, witness = (
        None if states is None else states[..., index]
        for states in (result.sample_trajectories, result.trajectory)
    )
    levels = [level for *_, limits in shown for level in limits]
    _draw_course(axes, result, to_array(tube.lower), to_array(tube.upper), samples, witness, levels)
    windows = {clause: _shade_window(axes, clause) for clause in clauses(result.property)}
    for clause, part, required, limits in shown:
        if isinstance(part, Avoid):
            ends = (to_array(end.flatten().expand(size))[index] for end in (part.lower, part.upper))
            lower, upper = np.clip(list(ends), *axes.get_ylim())
            is_whole = len(limits) == len(part.margins(size).bias)
            is_goal = isinstance(clause, Eventually)
            label = "to be left" if is_goal else "avoided"
            label += " box, projected" * (not is_whole) + ", an alternative" * (not required)
            style = AVOIDED if is_whole and required and not is_goal else CROSSABLE
            axes.fill_between(windows[clause], lower, upper, label=label, zorder=4, **style)
        else:
            axes.hlines(limits, *windows[clause], **_limit_style(clause, required))


def _limit_style(clause: Temporal, required: bool = True) -> Style:
    label, line = ("edge of the goal", "-.") if isinstance(clause, Eventually) else ("limit", "-")
    if not required:
        label, line = f"{label} of an alternative", "--"
    return {"color": GREEN, "label": label, "ls": line, "lw": 1.8, "zorder": 4}


def _limits(part: Any, size: int, index: int) -> np.ndarray:
    """The levels of the rows that involve this state alone."""
    if not isinstance(part, LinearProperty):
        return np.empty(0)
    weight, bias = map(to_array, part.margins(size))
    alone = (weight[:, index] != 0) & (np.count_nonzero(weight, axis=1) == 1)
    return -bias[alone] / weight[alone, index]


def _shade_window(axes: Axes, clause: Temporal) -> tuple[float, float]:
    horizon = sorted(axes.get_xlim())
    start, end = np.clip(clause.window or horizon, horizon[0], horizon[1])
    if clause.window is not None:
        axes.axvspan(start, end, facecolor=PALE_GREEN, edgecolor=FRAME, label="window", zorder=0)
    return start, end


def _draw_course(
    axes: Axes,
    result: Findings,
    lower: np.ndarray,
    upper: np.ndarray,
    samples: Tensor | None,
    witness: Tensor | None,
    levels: list[float],
) -> None:
    """The tube, the sampled trajectories and the counterexample. It fixes the view."""
    assert result.tube is not None
    times = to_array(result.tube.times)
    curves = [to_array(values).ravel() for values in (samples, witness) if values is not None]
    focus, context = np.concatenate([[], *curves]), np.concatenate([lower, upper, levels])
    bottom, top = view_range(focus, context, reach=3, padding=0.07)
    room = 0.01 * np.ptp(times)
    axes.set(xlim=(times.min() - room, times.max() + room), ylim=(bottom, top))
    axes.set_xlabel("time", color=INK)
    if (lower < bottom).any() or (upper > top).any():
        bounded = np.isfinite([lower, upper]).all()
        note = "the tube reaches beyond this view" if bounded else "the tube is unbounded"
        axes.set_title(note, loc="right", color=MUTED, fontsize=8)
    colour, fill, label = (
        (BLUE, LIGHT_BLUE, "tube") if result else (VIOLET, PALE_VIOLET, "unsplit tube")
    )
    sides = np.column_stack([times, np.column_stack([lower, upper]).clip(bottom, top)])
    is_step = times[:, 0] == times[:, 1]
    if len(slices := sides[~is_step]):
        outlines = list(slices[:, [[0, 2], [1, 2], [1, 3], [0, 3]]])
        # Fills on top of all the edges leave only the union's outline.
        edges: Style = {"facecolor": fill, "edgecolor": colour, "lw": 1.2, "label": label}
        axes.add_collection(PolyCollection(outlines, zorder=2, **edges))
        fills: Style = {"facecolor": fill, "lw": 0, "antialiased": False}
        axes.add_collection(PolyCollection(outlines, zorder=2.1, **fills))
    if len(steps := sides[is_step]):
        bars = list(steps[:, [[0, 2], [0, 3]]])
        width = min(5, max(0.5, 250 / len(steps)))
        axes.add_collection(LineCollection(bars, color=colour, alpha=0.5, lw=width, label=label))
    if samples is not None and result.sample_times is not None:
        clock, paths = to_array(result.sample_times), to_array(samples).T.clip(-FAR, FAR)
        lines = axes.plot(clock, paths, **SAMPLED_RUNS)
        lines[0].set_label("sampled trajectories")
    if witness is not None:
        _draw_counterexample(axes, result, witness)


def _draw_counterexample(
    axes: Axes, result: Findings, values: Tensor, marks_end: bool = False
) -> None:
    path, times = to_array(values).clip(-FAR, FAR), result.trajectory_times
    clock = np.arange(len(path)) if times is None else to_array(times)
    axes.plot(clock, path, **WITNESS_RUN)
    if result.witness_time is not None or marks_end:
        place = -1 if result.witness_time is None else np.abs(clock - result.witness_time).argmin()
        axes.plot(clock[place], path[place], label="counterexample", zorder=8, **WITNESS)


def draw_signal(axes: Axes, signal: Signal) -> None:
    entries = to_array(signal.values).reshape(len(signal.values), -1).T
    shown = f", first {len(_SIGNAL_COLOURS)} of {len(entries):,} entries" * (
        len(entries) > len(_SIGNAL_COLOURS)
    )
    style_axes(axes, f"Disturbance {signal.number}{shown}")
    axes.set_xlabel("call" if signal.times is None else "time", color=INK)
    for place, (values, colour) in enumerate(zip(entries, _SIGNAL_COLOURS, strict=False)):
        if signal.times is None:
            axes.plot(np.arange(len(values)), values, "o", color=colour, markersize=3)
            where = len(values) - 1.0
        else:
            width = 1 + 1.5 * (min(len(entries), len(_SIGNAL_COLOURS)) - 1 - place) ** 0.5
            # Entries often coincide, so each is thinner than the one below it.
            axes.stairs(values, to_array(signal.times), baseline=None, color=colour, lw=width)
            where = float(signal.times[-1])
        if len(entries) > 1:
            shift = 4 + 16 * place, 0
            axes.annotate(
                f"[{place}]", (where, values[-1]), shift, textcoords="offset points", color=colour
            )
