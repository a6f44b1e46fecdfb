"""The picture of a `reach`: each sample's box beside the enclosure of its outputs."""

import math

from matplotlib.figure import Figure

from torchnodev.arithmetic.interval import Interval
from torchnodev.results.atomic import FilePath
from torchnodev.results.panel import Panel
from torchnodev.results.style import BLUE, PALE_BLUE, save_figure, style_axes


def save_enclosure(
    inputs: Interval, enclosure: Interval, path: FilePath, coordinates: tuple[int, int]
) -> None:
    figure = Figure(figsize=(9.6, 4.6), layout="constrained")
    samples = inputs.shape[0] if len(inputs.shape) > 1 else 1
    panels = [("Initial box", "input", inputs), ("Enclosure", "output", enclosure)]
    for axes, (title, name, boxes) in zip(figure.subplots(1, 2), panels, strict=True):
        style_axes(axes, title)
        panel = Panel(axes, name, boxes.lower.numel() // samples, coordinates)
        panel.frame([panel.corners(boxes)])
        panel.boxes(boxes, 0.3, facecolor=PALE_BLUE, edgecolor=BLUE, linewidth=1.4)
        if math.isinf(boxes.mean_width()):
            panel.note("the enclosure is unbounded")
    save_figure(figure, path)
