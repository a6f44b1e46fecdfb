"""The pictures of inputs beside outputs: of a verification, and of a `reach`."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.errors import SpecificationError
from torchnodev.results.canvas import Canvas
from torchnodev.results.findings import Findings
from torchnodev.results.given_inputs import GivenInputs
from torchnodev.results.panel import Panel, checked_coordinates
from torchnodev.results.phase_plot import draw_phase, state_size
from torchnodev.results.regions import draw_limits, landmarks, output_regions
from torchnodev.results.style import (
    AMBER,
    BLUE,
    BOX,
    LIGHT_BLUE,
    PALE_AMBER,
    SAMPLES,
    VIOLET,
    WITNESS,
    Style,
    style_axes,
)
from torchnodev.results.time_plot import draw_margin, draw_signal, draw_state

_MOST_MARGINS = 4
_VERIFIED: Style = {"facecolor": LIGHT_BLUE, "edgecolor": BLUE, "linewidth": 0.9, "zorder": 2}
_OPEN: Style = {"facecolor": PALE_AMBER, "edgecolor": AMBER, "linewidth": 0.9}
_ENCLOSURE: Style = {"facecolor": "none", "edgecolor": VIOLET, "linewidth": 1.4, "zorder": 5}


def plot_result(result: Findings, coordinates: tuple[int, int], canvas: Canvas) -> Any:
    input_size = result.inputs.lower.numel()
    outputs, states = _output_size(result), state_size(result)
    coordinates = checked_coordinates(coordinates, max(input_size, outputs, states, 2))
    if canvas.given:
        axes, panels = _given_axes(canvas), canvas.given
    else:
        titles = ["Inputs"] + ["States"] * (states > 0) + ["Outputs"] * (outputs > 0)
        margins = 0 if result.tube is None else min(result.tube.margins.shape[1], _MOST_MARGINS)
        signals = result.disturbances[:_MOST_MARGINS]
        strips = margins + len(signals)
        figure = canvas.new_figure(max(4.4 * len(titles), 9.6), 5.2 + 2.8 * strips)
        grid = figure.add_gridspec(1 + strips, len(titles), height_ratios=[3.4] + [2.2] * strips)
        axes = {title: figure.add_subplot(grid[0, place]) for place, title in enumerate(titles)}
        for index in range(margins):
            draw_margin(figure.add_subplot(grid[1 + index, :]), result, index)
        for index, signal in enumerate(signals, 1 + margins):
            draw_signal(figure.add_subplot(grid[index, :]), signal)
        panels = figure.axes
    for title, one in axes.items():
        style_axes(one, title)
    if "Inputs" in axes:
        _draw_inputs(Panel(axes["Inputs"], "input", input_size, coordinates), result)
    if "States" in axes and states > 1:
        draw_phase(axes["States"], result, coordinates)
    elif "States" in axes:
        draw_state(axes["States"], result, 0)
    if outputs:
        _draw_outputs(Panel(axes["Outputs"], "output", outputs, coordinates), result)
    return _finished(canvas, panels)


def plot_enclosure(
    inputs: Interval,
    enclosure: Interval,
    samples: Tensor | None,
    coordinates: tuple[int, int],
    canvas: Canvas,
    given: GivenInputs | None = None,
) -> Any:
    """Each sample of a batch has its own box on both sides."""
    batch = inputs.shape[0] if len(inputs.shape) > 1 else 1
    sizes = [max(1, boxes.lower.numel() // batch) for boxes in (inputs, enclosure)]
    if enclosure.lower.numel() % batch:  # The model mixes the samples.
        sizes[1] = enclosure.lower.numel()
    coordinates = checked_coordinates(coordinates, max(*sizes, 2))
    if canvas.given:
        axes = _given_axes(canvas)
    else:
        axes = dict(
            zip(("Inputs", "Outputs"), canvas.new_figure(9.6, 5.2).subplots(1, 2), strict=True)
        )
    for title, one in axes.items():
        style_axes(one, title)
    if "Inputs" in axes:
        panel = Panel(axes["Inputs"], "input", sizes[0], coordinates)
        panel.frame([panel.corners(inputs)])
        panel.initial_set(inputs, given if batch == 1 else (given,), **BOX)
    panel = Panel(axes["Outputs"], "output", sizes[1], coordinates)
    panel.frame([panel.corners(enclosure), *([] if samples is None else [panel.project(samples)])])
    panel.boxes(enclosure, 0.3, label="enclosure", **_VERIFIED | {"linewidth": 1.4})
    if samples is not None:
        panel.points(samples, label="sampled outputs", zorder=6, **SAMPLES)
    if math.isinf(enclosure.mean_width()):
        panel.note("the enclosure is unbounded")
    return _finished(canvas, list(axes.values()))


def _given_axes(canvas: Canvas) -> dict[str, Axes]:
    if len(canvas.given) > 2:
        raise SpecificationError(
            "This picture takes one axes for the outputs, or two for the inputs and the outputs, "
            f"not {len(canvas.given)}."
        )
    return dict(zip(("Inputs", "Outputs")[-len(canvas.given) :], canvas.given, strict=True))


def _finished(canvas: Canvas, panels: list[Axes]) -> Any:
    canvas.finish(panels)
    return panels[0] if len(canvas.given) == 1 else panels


def _output_size(result: Findings) -> int:
    shown = result.enclosure, result.samples, result.witness_output, result.cell_enclosures
    return next((values.shape[-1] for values in shown if values is not None), 0)


def _draw_inputs(panel: Panel, result: Findings) -> None:
    panel.frame([panel.corners(result.inputs)])
    ball = panel.initial_set(result.inputs, result.given_inputs, **BOX)
    earlier = len(panel.axes.collections)
    panel.boxes(result.cells, 0.3, label="verified cells", **_VERIFIED)
    panel.boxes(result.open_cells, 0.3, label="open cells", zorder=3, **_OPEN)
    if ball is not None:  # A cell stands only for its part of the ball.
        for cells in panel.axes.collections[earlier:]:
            cells.set_clip_path(ball)
    if result.witness is not None:
        panel.points(result.witness, label="counterexample", zorder=8, **WITNESS)


def _draw_outputs(panel: Panel, result: Findings) -> None:
    points = result.samples, result.witness_output
    focus = [panel.project(values) for values in points if values is not None]
    if result.cell_enclosures is not None:
        focus.append(panel.corners(result.cell_enclosures))
    enclosure = [] if result.enclosure is None else [panel.corners(result.enclosure)]
    regions = output_regions(result.property)
    panel.frame(focus, [*enclosure, *landmarks(panel, regions, focus or enclosure)])
    draw_limits(panel, regions)
    if result.cell_enclosures is not None:
        panel.boxes(result.cell_enclosures, 0.3, label="cell enclosures", **_VERIFIED)
    if result.enclosure is not None:
        panel.boxes(result.enclosure, 0.45, label="unsplit enclosure", ls="--", **_ENCLOSURE)
        lower, upper = enclosure[0]
        if not np.isfinite(enclosure[0]).all():
            panel.note("the unsplit enclosure is unbounded")
        elif (lower < panel.view[0]).any() or (upper > panel.view[1]).any():
            panel.note("the unsplit enclosure reaches beyond this view")
    if result.samples is not None and len(result.samples):
        panel.points(result.samples, label="sampled outputs", zorder=6, **SAMPLES)
    if result.witness_output is not None:
        panel.points(result.witness_output, label="counterexample", zorder=8, **WITNESS)
