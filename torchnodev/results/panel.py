"""One pair of axes that shows boxes, points and half-planes in two coordinates of a space."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Polygon
from matplotlib.text import Text
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.errors import SpecificationError
from torchnodev.results.given_inputs import GivenInputs
from torchnodev.results.style import BEHIND_TEXT, FAR, INK, MUTED, to_array, view_range

_GRID = 200  # Points along each side, for a function's level set.


def checked_coordinates(coordinates: Any, size: int) -> tuple[int, int]:
    pair = list(coordinates) if isinstance(coordinates, tuple | list) else []
    valid = all(isinstance(index, Integral) and 0 <= int(index) < size for index in pair)
    if len(pair) != 2 or not valid or pair[0] == pair[1]:
        raise SpecificationError(
            f"Cannot plot the coordinates {coordinates!r}. "
            f"Give two different whole numbers from 0 to {size - 1}."
        )
    return int(pair[0]), int(pair[1])


class Panel:
    """Call `frame` first: all else is cut to the view, so that infinite sides can be drawn.

    A space that lacks one of the coordinates shows its first two. A one-dimensional space is laid
    along the horizontal axis, and its boxes are bars.
    """

    def __init__(self, axes: Axes, name: str, size: int, coordinates: tuple[int, int]) -> None:
        self.axes, self.name, self.size = axes, name, size
        self._note: Text | None = None
        self.coordinates = list(coordinates) if max(coordinates) < size else [0, 1][:size]
        self.view = np.array([[-1.0, -1.0], [1.0, 1.0]])  # The lower and the upper corner.
        axes.set_xlabel(f"{name}[{self.coordinates[0]}]", color=INK)
        if size > 1:
            axes.set_ylabel(f"{name}[{self.coordinates[1]}]", color=INK)
        else:
            axes.set_yticks([])

    def project(self, values: Tensor, height: float = 0.0) -> np.ndarray:
        """(points, 2) places on the panel."""
        places = to_array(values.reshape(-1, self.size)[:, self.coordinates])
        return places if self.size > 1 else np.column_stack([places, np.full(len(places), height)])

    def corners(self, boxes: Interval) -> np.ndarray:
        return np.concatenate([self.project(boxes.lower), self.project(boxes.upper)])

    def frame(self, focus: list[np.ndarray], context: list[np.ndarray] | None = None) -> None:
        """Show all points in `focus`, and as much `context` as leaves them readable."""
        main, extra = (np.vstack([np.empty((0, 2)), *group]) for group in (focus, context or []))
        for axis in range(len(self.coordinates)):
            self.view[:, axis] = view_range(main[:, axis], extra[:, axis], reach=2, padding=0.09)
        if self.axes.has_data():  # What the caller has drawn stays in view.
            shown = np.transpose([self.axes.get_xlim(), self.axes.get_ylim()])
            self.view = np.sort(np.vstack([self.view, shown]), axis=0)[[0, -1]]
        self.axes.set(xlim=self.view[:, 0], ylim=self.view[:, 1])

    def boxes(self, boxes: Interval, height: float, **style: Any) -> None:
        """Rectangles. `height` is half a bar's height, in one dimension."""
        ends = [self.project(boxes.lower, -height), self.project(boxes.upper, height)]
        span = self.view[1] - self.view[0]
        lower, upper = (end.clip(self.view[0] - span, self.view[1] + span) for end in ends)
        # A box too small to see is drawn as a speck.
        small = (upper - lower < span / 400).all(1, keepdims=True) * span / 400
        # Cells that differ only in other coordinates are drawn once.
        sides = np.unique(np.hstack([lower - small, upper + small]), axis=0)
        if len(sides):
            style["linewidth"] *= min(1, max(0.15, (60 / len(sides)) ** 0.5))
            outlines = sides[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]
            self.axes.add_collection(PolyCollection(list(outlines), **style), autolim=False)

    def initial_set(self, box: Interval, given: GivenInputs | None, **style: Any) -> Polygon | None:
        """The box, or the ball that it stands for. Gives the ball's outline."""
        if not isinstance(given, NormBall) or self.size == 1:
            has_ball = isinstance(given, tuple) and any(isinstance(a, NormBall) for a in given)
            self.boxes(
                box, 0.3, label="box round the inputs" if has_ball else "initial box", **style
            )
            return None
        angles = np.linspace(0, 2 * np.pi, 8 * 24, endpoint=False)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        unit = directions / np.linalg.norm(directions, given.p, axis=1, keepdims=True)
        places = self.project(given.centre) + float(given.radius.max()) * unit
        self.axes.add_artist(outline := Polygon(places, label="initial ball", **style))
        return outline

    def points(self, values: Tensor, **style: Any) -> None:
        self.axes.plot(*self.project(values).clip(-FAR, FAR).T, **style)

    def region(self, rows: np.ndarray, fill: Any, edge: str, label: str, line: str = "-") -> None:
        """Where a x + b y + c ≥ 0 for every row (a, b, c)."""
        span = self.view[1] - self.view[0]
        lower, upper = self.view[0] - span, self.view[1] + span
        outline = np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]])
        for row in rows:
            outline = _cut(outline, row)
        if len(outline):
            self.axes.add_artist(
                Polygon(outline, facecolor=fill, edgecolor=edge, ls=line, label=label)
            )
            border = LineCollection([[*outline, outline[0]]], color=edge, lw=1.4, ls=line, zorder=4)
            self.axes.add_collection(border, autolim=False)

    def level_set(
        self, margin: Callable[[Tensor], Tensor], fill: Any, edge: str, label: str, line: str = "-"
    ) -> None:
        """Where a margin of (points, size) points is at least 0, if the panel shows all entries."""
        if self.size > 2:
            return
        x, y = np.meshgrid(*np.linspace(self.view[0], self.view[1], _GRID).T)
        places = np.column_stack([x.ravel(), y.ravel()])[:, np.argsort(self.coordinates)]
        values = to_array(margin(torch.from_numpy(places))).reshape(x.shape)
        if (values >= 0).any():
            self.axes.contourf(x, y, values, [0, np.inf], colors=[fill], zorder=1.2)
            self.axes.fill([], [], facecolor=fill, edgecolor=edge, ls=line, label=label)
            if (values < 0).any():
                self.axes.contour(
                    x, y, values, [0], colors=[edge], linewidths=1.4, linestyles=line, zorder=4
                )

    def note(self, text: str) -> None:
        """A line of small print in the corner, below any earlier ones."""
        if self._note is None:
            place: dict[str, Any] = {
                "transform": self.axes.transAxes,
                "ha": "right",
                "va": "bottom",
            }
            self._note = self.axes.text(
                0.985, 0.015, text, color=MUTED, fontsize=8, zorder=9, bbox=BEHIND_TEXT, **place
            )
        elif text not in self._note.get_text():
            self._note.set_text(f"{self._note.get_text()}\n{text}")


def _cut(outline: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The part of a convex polygon that lies in a half-plane."""
    values, kept = outline @ row[:2] + row[2], []
    for here in range(len(outline)):
        before = here - 1
        if (values[before] >= 0) != (values[here] >= 0):
            share = values[before] / (values[before] - values[here])
            kept.append(outline[before] + share * (outline[here] - outline[before]))
        if values[here] >= 0:
            kept.append(outline[here])
    return np.array(kept).reshape(-1, 2)
