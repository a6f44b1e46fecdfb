"""A property's sets on a panel: where it holds, what is to be avoided, and the goals."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.colors import to_rgba
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.graph.nodes import Graph
from torchnodev.properties.base import Property, parts
from torchnodev.properties.linear import Avoid, HalfSpaces, Inside
from torchnodev.properties.rows import least_value
from torchnodev.properties.satisfies import Satisfies
from torchnodev.properties.temporal import Temporal
from torchnodev.results.panel import Panel
from torchnodev.results.style import (
    AVOIDED,
    CROSSABLE,
    GREEN,
    LIGHT_GREEN,
    PALE_GREEN,
    PALE_RED,
    to_array,
)


class Region(NamedTuple):
    """A part of a property. `when` words the times at which it counts, unless that is always."""

    part: Property
    is_required: bool
    when: str = ""

    @property
    def is_binding(self) -> bool:
        """Whether any point that fails it is a violation."""
        return self.is_required and not self.when

    def label(self, name: str) -> str:
        return f"{name}{self.when}{'' if self.is_required else ', an alternative'}"


def output_regions(property: Property, when: str = "") -> list[Region]:
    return [Region(*found, when) for found in parts(property) if not isinstance(found[0], Temporal)]


def state_regions(property: Property, kind: type[Temporal]) -> list[Region]:
    """What each clause of this kind asks of the state."""
    return [
        Region(*found, "" if clause.window is None else ", t = {:g} to {:g}".format(*clause.window))
        for clause, is_required in parts(property)
        if isinstance(clause, kind)
        for found in parts(clause.property, is_required)
    ]


def landmarks(panel: Panel, regions: list[Region], focus: list[np.ndarray]) -> list[np.ndarray]:
    """The places that show where the regions' limits are."""
    sets = [part for part, *_ in regions if isinstance(part, Inside | HalfSpaces)]
    corners = [panel.corners(_box(panel, part)) for part, *_ in regions if isinstance(part, Avoid)]
    return [*corners, _nearest_limits(_safe_rows(panel, sets)[0], focus)]


def obstacles(panel: Panel, regions: list[Region]) -> list[Interval]:
    """The avoided boxes that no safe point can lie on in the picture."""
    boxes = [_box(panel, r.part) for r in regions if isinstance(r.part, Avoid) and r.is_binding]
    return [box for box in boxes if not _hidden_limits(panel, box)]


def draw_limits(panel: Panel, regions: list[Region]) -> None:
    """Red is where a point violates the property. Limits that a safe one may pass are dashed."""
    sets = [r.part for r in regions if r.is_binding and isinstance(r.part, Inside | HalfSpaces)]
    rows, share = _safe_rows(panel, sets)
    if len(rows):
        panel.axes.set_facecolor(PALE_RED)
        panel.region(rows, PALE_GREEN, GREEN, f"safe set{share}")
        panel.axes.fill([], [], facecolor=PALE_RED, label="unsafe")  # For the legend.
    for region in regions:
        part = region.part
        if isinstance(part, Avoid):
            _draw_avoided(panel, region, _box(panel, part))
        elif not region.is_binding:
            _draw_set(panel, region, to_rgba(GREEN, 0.08), "safe set", "--")
        elif isinstance(part, Satisfies) and part.graph is not None:
            panel.level_set(partial(_violation, part.graph), PALE_RED, GREEN, f"fails {part.name}")


def draw_goals(panel: Panel, goals: list[Region]) -> None:
    for goal in goals:
        if isinstance(goal.part, Avoid):
            style = CROSSABLE | {"linestyle": ":", "linewidth": 1.4, "zorder": 4}
            panel.boxes(_box(panel, goal.part), 0.6, label=goal.label("to be left"), **style)
        else:
            _draw_set(panel, goal, LIGHT_GREEN, "goal", "-.")


def _draw_set(panel: Panel, region: Region, fill: object, name: str, line: str) -> None:
    part = region.part
    if isinstance(part, Inside | HalfSpaces):
        rows, share = _safe_rows(panel, [part])
        if len(rows):
            panel.region(rows, fill, GREEN, region.label(name + share), line)
    elif isinstance(part, Satisfies) and part.graph is not None:
        panel.level_set(partial(least_value, part.graph), fill, GREEN, region.label(name), line)


def _draw_avoided(panel: Panel, region: Region, box: Interval) -> None:
    hidden = _hidden_limits(panel, box)
    if len(hidden) == (box.lower.isfinite() | box.upper.isfinite()).sum():
        return  # It has no limit in these coordinates.
    label = region.label("avoided box, projected" if hidden else "avoided")
    style = (
        CROSSABLE if hidden else AVOIDED if region.is_binding else CROSSABLE | {"linestyle": ":"}
    )
    panel.boxes(box, 0.6, label=label, linewidth=1.2, zorder=4, **style)
    if hidden:
        more = f" and {len(hidden) - 1:,} more" * (len(hidden) > 1)
        panel.note(f"the dashed box also has limits in {panel.name}[{hidden[0]}]{more}")


def _violation(function: Graph, points: Tensor) -> Tensor:
    return -least_value(function, points)


def _hidden_limits(panel: Panel, box: Interval) -> list[int]:
    """The coordinates in which the box has a limit, other than the panel's."""
    limited = np.flatnonzero(to_array(box.lower.isfinite() | box.upper.isfinite()))
    return [index for index in limited.tolist() if index not in panel.coordinates]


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


def _nearest_limits(rows: np.ndarray, focus: list[np.ndarray]) -> np.ndarray:
    """The point of each row's line that is nearest to the middle of `focus`."""
    places = np.concatenate([np.empty((0, 2)), *focus])
    places = places[np.isfinite(places).all(1)]
    middle = np.median(places, axis=0) if len(places) else np.zeros(2)
    normals = rows[:, :2]
    with np.errstate(all="ignore"):  # What overflows is left out of the view.
        return middle - normals * ((normals @ middle + rows[:, 2]) / (normals**2).sum(1))[:, None]
