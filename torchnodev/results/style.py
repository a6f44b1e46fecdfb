"""The look that all pictures share, and the range of numbers that an axis shows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from torch import Tensor

# Lines, from dark to light. They differ in lightness, so that a print in grey tells them apart.
INK, VIOLET, RED, BLUE, GREEN, AMBER = (
    "#14191f",
    "#40217d",
    "#c81f32",
    "#3a80cc",
    "#45b07a",
    "#f2b134",
)
# Fills, which differ in lightness too.
LIGHT_BLUE, PALE_RED, PALE_AMBER, PALE_GREEN = "#8ab6e6", "#f2c9c3", "#ffe3a1", "#f3fcf5"
LIGHT_GREEN, PALE_VIOLET = "#c3ebd0", "#f2edfb"
MUTED, FRAME = "#525e6b", "#9aa5b1"

Style = dict[str, Any]
WITNESS: Style = {"color": RED, "marker": "X", "markersize": 11, "mec": "white", "ls": ""}
WITNESS_RUN: Style = {"color": RED, "linewidth": 2.2, "zorder": 7, "label": "trajectory"}
SAMPLES: Style = {"color": INK, "marker": "o", "markersize": 2.4, "markeredgewidth": 0, "ls": ""}
SAMPLED_RUNS: Style = {"color": INK, "linewidth": 0.6, "zorder": 6}
BOX: Style = {"facecolor": "none", "edgecolor": INK, "linewidth": 1.4, "zorder": 4}
AVOIDED: Style = {"facecolor": to_rgba(RED, 0.3), "edgecolor": RED, "hatch": "///"}
# For a box that a safe run may cross in the picture. It has no red, and no fill.
CROSSABLE: Style = {"facecolor": "none", "edgecolor": MUTED, "linestyle": (0, (4, 2.5))}
BEHIND_TEXT: Style = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5}

FAR = 1e150  # Matplotlib's own arithmetic overflows near the end of float64.


def style_axes(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", color=INK, fontsize=11, fontweight="bold")
    axes.tick_params(colors=INK, labelsize=9, length=3, color=FRAME)
    axes.locator_params(nbins=5)
    for spine in axes.spines.values():
        spine.set_color(FRAME)


def to_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def view_range(
    focus: np.ndarray, context: np.ndarray, *, reach: float, padding: float
) -> tuple[float, float]:
    """A range with all of `focus`, and the context that lies within `reach` times its span.

    `padding` is the share that is added at each end.
    """
    main, extra = (values[np.abs(values) < FAR] for values in (focus, context))
    main = main if len(main) else extra if len(extra) else np.zeros(1)
    distance = reach * np.ptp(main) or np.inf
    near = extra[(extra >= main.min() - distance) & (extra <= main.max() + distance)]
    shown = np.concatenate([main, near])
    size = np.abs(shown).max()
    room = max(padding * np.ptp(shown) or 0.05 * size or 1.0, 1e-12 * size, 1 / FAR)
    return shown.min() - room, shown.max() + room
