"""The check of `--coordinates`, and the picture that `reach` draws."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchnodev.arithmetic.interval import Interval
from torchnodev.errors import SpecificationError
from torchnodev.graph.samples import trace_samples
from torchnodev.results.atomic import write_atomically
from torchnodev.search.options import finite_box


def checked_coordinates(
    coordinates: Sequence[int], model: Callable[..., Any], inputs: Interval
) -> tuple[int, int]:
    """Two coordinates that the inputs or the outputs have, checked before a run and not after."""
    first, second = coordinates
    size = max(_sample_size(inputs), 2)
    if max(coordinates) >= size:
        size = max(size, trace_samples(model, finite_box(inputs)).graph.output_size)
    if first == second or max(coordinates) >= size:
        raise SpecificationError(
            f"--coordinates takes two different numbers from 0 to {size - 1}, "
            f"not {first} and {second}."
        )
    return first, second


def plot_enclosure(
    inputs: Interval, enclosure: Interval, path: Path, coordinates: tuple[int, int]
) -> None:
    """Draw each sample's box beside the enclosure of its outputs."""
    from matplotlib.figure import Figure

    from torchnodev.results.panel import Panel

    figure = Figure(figsize=(9.6, 4.6), layout="constrained")
    samples = inputs.lower.numel() // _sample_size(inputs)
    panels = [("Initial box", "input", inputs), ("Enclosure", "output", enclosure)]
    for axes, (title, name, boxes) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.set_title(title, loc="left", fontweight="bold")
        axes.locator_params(nbins=5)
        panel = Panel(axes, name, boxes.lower.numel() // samples, coordinates)
        panel.frame([panel.corners(boxes)])
        panel.boxes(boxes, 0.3, facecolor="#cfe2f6", edgecolor="#2f74c0", linewidth=1.4)
        if math.isinf(boxes.mean_width()):
            panel.note("the enclosure is unbounded")
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=160, facecolor="white")
    write_atomically(path, picture.getvalue())


def _sample_size(inputs: Interval) -> int:
    return math.prod(inputs.shape[1:] if len(inputs.shape) > 1 else inputs.shape)
