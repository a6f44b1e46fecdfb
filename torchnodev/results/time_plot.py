"""The picture of one state, or of the margin of one clause, against time."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.properties.base import LinearProperty, parts
from torchnodev.properties.linear import Avoid
from torchnodev.properties.rows import margins_at
from torchnodev.properties.temporal import Eventually, Temporal, clauses
from torchnodev.results.caption import caption
from torchnodev.results.result import Result
from torchnodev.results.style import (
    AVOIDED,
    BLUE,
    GREEN,
    INK,
    LIGHT_GREEN,
    MUTED,
    PALE_GREEN,
    RED,
    VIOLET,
    WITNESS,
    Style,
    style_axes,
)
from torchnodev.results.view import FAR, to_array, view_range


def draw_time(result: Result, state: int | None = None, margin: int | None = None) -> Figure:
    size = 0 if result.tube is None else result.tube.states.shape[1]
    check_choice(state, margin, size, 0 if result.tube is None else result.tube.margins.shape[1])
    figure = Figure(figsize=(9.6, 5.2), layout="constrained")
    if state is None:
        draw_margin(figure.subplots(), result, margin or 0)
    else:
        _draw_state(figure.subplots(), result, state)
    caption(figure, result)
    return figure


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


def draw_margin(axes: Axes, result: Result, index: int) -> None:
    assert result.tube is not None
    clause, tube = clauses(result.property)[index], result.tube.margins[:, index]
    goal = ", which must reach 0 once" * isinstance(clause, Eventually)
    style_axes(axes, f"Margin over time{goal}")
    axes.set_ylabel(f"margin[{index}]", color=MUTED)
    samples, witness = (
        None if states is None else margins_at(clause, states)
        for states in (result.sample_trajectories, result.trajectory)
    )
    _draw_course(axes, result, to_array(tube.lower), to_array(tube.upper), samples, witness, [0])
    axes.hlines(0, *_shade_window(axes, clause), **_limit_style(clause))


def _draw_state(axes: Axes, result: Result, index: int) -> None:
    assert result.tube is not None
    tube, size = result.tube.states[:, index], result.tube.states.shape[1]
    style_axes(axes, "State over time")
    axes.set_ylabel(f"state[{index}]", color=MUTED)
    shown = [
        (clause, part, required, limits)
        for clause in clauses(result.property)
        for part, required in parts(clause.property)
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
            label = "to be left" if isinstance(clause, Eventually) else "avoided"
            label = label if is_whole else f"{label}, in this coordinate"
            axes.fill_between(windows[clause], lower, upper, label=label, zorder=1, **AVOIDED)
        else:
            axes.hlines(limits, *windows[clause], **_limit_style(clause, required))


def _limit_style(clause: Temporal, required: bool = True) -> Style:
    colour, label = (
        (BLUE, "edge of the goal") if isinstance(clause, Eventually) else (GREEN, "limit")
    )
    label = label if required else f"{label} of an alternative"
    return {
        "color": colour,
        "label": label,
        "ls": "-" if required else "--",
        "lw": 1.6,
        "zorder": 4,
    }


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
        axes.axvspan(
            start, end, facecolor=PALE_GREEN, edgecolor=LIGHT_GREEN, label="window", zorder=0
        )
    return start, end


def _draw_course(
    axes: Axes,
    result: Result,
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
    subjects, context = np.concatenate([[], *curves]), np.concatenate([lower, upper, levels])
    bottom, top = view_range(subjects, context, reach=3, padding=0.07)
    room = 0.01 * np.ptp(times)
    axes.set(xlim=(times.min() - room, times.max() + room), ylim=(bottom, top))
    axes.set_xlabel("time", color=MUTED)
    if (lower < bottom).any() or (upper > top).any():
        bounded = np.isfinite([lower, upper]).all()
        note = "the tube reaches beyond this view" if bounded else "the tube is unbounded"
        axes.set_title(note, loc="right", color=MUTED, fontsize=8)
    colour, label = (BLUE, "tube") if result else (VIOLET, "unsplit tube")
    sides = np.column_stack([times, np.column_stack([lower, upper]).clip(bottom, top)])
    is_step = times[:, 0] == times[:, 1]
    if len(slices := sides[~is_step]):
        outlines = list(slices[:, [[0, 2], [1, 2], [1, 3], [0, 3]]])
        fill: Style = {"facecolor": to_rgba(colour, 0.3), "lw": 0, "antialiased": False}
        axes.add_collection(PolyCollection(outlines, label=label, zorder=2, **fill))
    if len(steps := sides[is_step]):
        bars = list(steps[:, [[0, 2], [0, 3]]])
        width = min(5, max(0.5, 250 / len(steps)))
        axes.add_collection(LineCollection(bars, color=colour, alpha=0.5, lw=width, label=label))
    if samples is not None and result.sample_times is not None:
        clock, paths = to_array(result.sample_times), to_array(samples).T.clip(-FAR, FAR)
        lines = axes.plot(clock, paths, color=INK, lw=0.6, alpha=0.6, zorder=3)
        lines[0].set_label("sampled trajectories")
    if witness is not None and result.trajectory_times is not None:
        clock, path = to_array(result.trajectory_times), to_array(witness).clip(-FAR, FAR)
        axes.plot(clock, path, color=RED, lw=1.7, zorder=7, label="trajectory")
        if result.witness_time is not None:
            place = np.abs(clock - result.witness_time).argmin()
            axes.plot(clock[place], path[place], label="counterexample", zorder=8, **WITNESS)
