"""The pictures of reports: accuracy against ε, and counterexamples."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.results.canvas import Canvas
from torchnodev.results.style import BLUE, INK, MUTED, PALE_AMBER, RED, style_axes, to_array
from torchnodev.results.wording import norm_name, radius

_COLUMNS = 8


class Counts(NamedTuple):
    """Of one report."""

    eps: float
    norm: float
    total: int
    correct: int
    certified: int
    falsified: int
    refine: bool


class Attacked(NamedTuple):
    """A report's counterexample, after the report's question and the sample's label."""

    eps: float
    norm: float
    tolerance: float | None
    label: int
    sample: int
    image: Any
    witness: Any
    prediction: int


def plot_accuracy(reports: Sequence[Counts], canvas: Canvas) -> Axes:
    """The true robust accuracy lies between the certified and the attacked one."""
    reports = sorted(reports, key=lambda report: report.eps)
    radii = [report.eps for report in reports]
    correct = [report.correct / report.total for report in reports]
    attacked = [1 - report.falsified / report.total for report in reports]
    certified = [report.certified / report.total for report in reports]
    axes = canvas.one_axes(7.2, 4.6)
    totals = " to ".join(
        f"{n:,}" for n in sorted({f(r.total for r in reports) for f in (min, max)})
    )
    style_axes(axes, f"Accuracy on {totals} samples")
    axes.plot(radii, correct, color=INK, ls=":", marker="_", label="unperturbed")
    if any(report.refine for report in reports):
        axes.plot(radii, attacked, color=RED, ls="--", marker="v", label="under attack")
    axes.plot(radii, certified, color=BLUE, marker="o", markersize=4.5, label="certified")
    axes.fill_between(radii, certified, attacked, color=PALE_AMBER, lw=0, label="unknown")
    # Radii that are too close for their labels keep only their markers.
    ticks = radii[:1]
    for eps in radii[1:]:
        ticks += [eps] * (eps - ticks[-1] > (radii[-1] - radii[0]) / 13)
    axes.set_xticks(ticks, map(radius, ticks))
    norms = sorted({norm_name(report.norm) for report in reports} - {norm_name(math.inf)})
    axes.set_xlabel(f"ε in {', '.join(norms)}" if norms else "ε", color=INK)
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.finish([axes])
    return axes


def plot_counterexamples(examples: Sequence[Attacked], canvas: Canvas) -> Any:
    """The first few samples, each at the smallest radius at which it fell."""
    if len(canvas.given) % 3:
        raise SpecificationError(
            "Counterexamples take three rows of axes, as from plt.subplots(3, 5), "
            f"not {len(canvas.given)} axes."
        )
    smallest = {one.sample: one for one in sorted(examples, key=lambda one: -one.eps)}
    shown = [smallest[sample] for sample in sorted(smallest)[: len(canvas.given) // 3 or _COLUMNS]]
    if canvas.given:
        grid = np.array(canvas.given, object).reshape(3, -1)
    else:
        figure = canvas.new_figure(max(1.5 * len(shown) + 0.4, 4), 5.4 if shown else 1)
        grid = figure.subplots(3, max(len(shown), 1), squeeze=False)
    for axes in grid[:, len(shown) :].flat:
        axes.set_axis_off()
    if not shown:
        grid[1, 0].text(0.5, 0.5, "There is no counterexample to show.", color=MUTED, ha="center")
    for (top, middle, bottom), example in zip(grid.T, shown, strict=False):
        image, witness = _changed_input(example)
        lowest, highest = min(image.min(), witness.min()), max(image.max(), witness.max())
        span = float(highest - lowest) or 1.0
        titles = (
            f"sample {example.sample}: class {example.label}",
            f"taken for {example.prediction}",
        )
        if example.tolerance is not None:
            titles = f"sample {example.sample}", f"off by over {example.tolerance:g}"
        largest, size = example.eps, f"±{radius(example.eps)}"
        if example.norm < math.inf:
            largest = float((witness - image).abs().max())
            size = f"{norm_name(example.norm)} ≤ {radius(example.eps)}"
        if _is_series(image):
            _draw(top, image, titles[0], INK)
            _draw(middle, witness, titles[1], RED)
            _draw(bottom, witness - image, size, MUTED)
            continue
        _show(top, (image - lowest) / span, "gray", titles[0], INK)
        _show(middle, (witness - lowest) / span, "gray", titles[1], RED)
        _show(bottom, 0.5 + (witness - image) / (2 * largest or 1), "cividis", size, MUTED)
    for axes, name in zip(grid[:, 0], ("original", "counterexample", "change"), strict=True):
        axes.set_ylabel(name, color=INK)
    canvas.finish(list(grid.flat))
    return grid


def _changed_input(example: Attacked) -> tuple[Tensor, Tensor]:
    """Of several inputs, the first that the attack changed."""
    image, witness = example.image, example.witness
    if isinstance(image, tuple):
        pairs = list(zip(image, witness, strict=True))
        image, witness = next((pair for pair in pairs if not pair[0].equal(pair[1])), pairs[0])
    return image.double(), witness.double()


def _is_series(sample: Tensor) -> bool:
    """A vector of readings, unless it is long and square enough to be a flattened image."""
    size = sample.numel()
    return sample.ndim <= 1 and (size < 64 or math.isqrt(size) ** 2 != size)


def _draw(axes: Axes, values: Tensor, title: str, colour: str) -> None:
    axes.plot(to_array(values.flatten()), ".-", color=colour, linewidth=1)
    axes.set_title(title, color=colour, fontsize=9)
    axes.tick_params(labelsize=7)


def _show(axes: Axes, shares: Tensor, colours: str, title: str, colour: str) -> None:
    """Values from 0 to 1. Three channels are colours; other shapes are laid out in rows."""
    shares = shares.clamp(0, 1)
    if shares.ndim == 3 and len(shares) == 3:
        shares = shares.movedim(0, -1)
    elif shares.ndim > 1:
        shares = shares.flatten(0, -2)
    else:
        shares = shares.reshape(math.isqrt(shares.numel()), -1)
    axes.imshow(to_array(shares), cmap=colours, vmin=0, vmax=1, interpolation="nearest")
    axes.set_title(title, color=colour, fontsize=9)
    axes.set(xticks=[], yticks=[])
