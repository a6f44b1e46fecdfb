"""The picture of a counterexample's disturbances."""

import numpy as np
from matplotlib.axes import Axes

from torchnodev.nn.disturbance import Signal
from torchnodev.results.style import AMBER, BLUE, GREEN, MUTED, RED, VIOLET, style_axes
from torchnodev.results.view import to_array

_COLOURS = RED, BLUE, AMBER, GREEN, VIOLET  # One for each entry that is drawn.


def draw_signal(axes: Axes, signal: Signal) -> None:
    entries = to_array(signal.values).reshape(len(signal.values), -1).T
    shown = f", first {len(_COLOURS)} of {len(entries):,} entries" * (len(entries) > len(_COLOURS))
    style_axes(axes, f"Disturbance {signal.number}{shown}")
    axes.set_xlabel("call" if signal.times is None else "time", color=MUTED)
    for place, (values, colour) in enumerate(zip(entries, _COLOURS, strict=False)):
        if signal.times is None:
            axes.plot(np.arange(len(values)), values, "o", color=colour, markersize=3)
            where = len(values) - 1.0
        else:
            axes.stairs(values, to_array(signal.times), baseline=None, color=colour, linewidth=1.5)
            where = float(signal.times[-1])
        if len(entries) > 1:
            shift = 4 + 16 * place, 0
            axes.annotate(
                f"[{place}]", (where, values[-1]), shift, textcoords="offset points", color=colour
            )
