"""The pictures of reports: accuracy against ε, and counterexamples."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.results.atomic import FilePath
from torchnodev.results.report import Example, Report
from torchnodev.results.style import (
    AMBER,
    GREEN,
    INK,
    MUTED,
    RED,
    save_figure,
    style_axes,
)
from torchnodev.results.view import to_array
from torchnodev.results.wording import norm_name, radius

_COLUMNS = 8


def save_accuracy(reports: Sequence[Report], path: FilePath) -> None:
    save_figure(draw_accuracy(reports), path)


def save_counterexamples(reports: Sequence[Report], path: FilePath) -> None:
    save_figure(draw_counterexamples(reports), path)


def draw_accuracy(reports: Sequence[Report]) -> Figure:
    """The true robust accuracy lies between the certified and the attacked one."""
    if not all(isinstance(report, Report) and report.total for report in reports):
        raise SpecificationError("Only reports with samples can be plotted together.")
    reports = sorted(reports, key=lambda report: report.eps)
    radii = [report.eps for report in reports]
    correct = [report.correct / report.total for report in reports]
    attacked = [1 - report.falsified / report.total for report in reports]
    certified = [report.certified / report.total for report in reports]
    figure = Figure(figsize=(7.2, 4.6), layout="constrained")
    axes = figure.subplots()
    totals = " to ".join(
        f"{n:,}" for n in sorted({f(r.total for r in reports) for f in (min, max)})
    )
    style_axes(axes, f"Accuracy on {totals} samples")
    axes.plot(radii, correct, color=MUTED, ls=":", marker="_", label="unperturbed")
    if any(report.refine for report in reports):
        axes.plot(radii, attacked, color=RED, marker="v", label="under attack")
    axes.plot(radii, certified, color=GREEN, marker="o", markersize=4.5, label="certified")
    axes.fill_between(radii, certified, attacked, color=AMBER, alpha=0.18, lw=0, label="unknown")
    # Radii that are too close for their labels keep only their markers.
    ticks = radii[:1]
    for eps in radii[1:]:
        ticks += [eps] * (eps - ticks[-1] > (radii[-1] - radii[0]) / 13)
    axes.set_xticks(ticks, map(radius, ticks))
    norms = sorted({norm_name(report.norm) for report in reports} - {norm_name(math.inf)})
    axes.set_xlabel(f"ε in {', '.join(norms)}" if norms else "ε", color=MUTED)
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=4, frameon=False, labelcolor=INK)
    return figure


def draw_counterexamples(reports: Sequence[Report]) -> Figure:
    """The first few samples, each at the smallest radius at which it fell."""
    found = [(report, example) for report in reports for example in report.counterexamples]
    found.sort(key=lambda pair: pair[0].eps, reverse=True)
    smallest = {example.sample: (report, example) for report, example in found}
    shown = [smallest[sample] for sample in sorted(smallest)[:_COLUMNS]]
    figure = Figure(figsize=(max(1.5 * len(shown) + 0.4, 4), 5.4), layout="constrained")
    if not shown:
        figure.set_size_inches(4, 1)
        figure.text(0.5, 0.5, "There is no counterexample to show.", color=MUTED, ha="center")
        return figure
    grid = figure.subplots(3, len(shown), squeeze=False)
    for (top, middle, bottom), (report, example) in zip(grid.T, shown, strict=True):
        image, witness = _changed_input(example)
        lowest, highest = min(image.min(), witness.min()), max(image.max(), witness.max())
        span = float(highest - lowest) or 1.0
        label = report._records["label"][example.sample]
        titles = f"sample {example.sample}: class {label}", f"taken for {example.prediction}"
        if report.tolerance is not None:
            titles = f"sample {example.sample}", f"off by over {report.tolerance:g}"
        _show(top, (image - lowest) / span, "gray", titles[0], INK)
        _show(middle, (witness - lowest) / span, "gray", titles[1], RED)
        largest, size = report.eps, f"±{radius(report.eps)}"
        if report.norm < math.inf:
            largest = float((witness - image).abs().max())
            size = f"{norm_name(report.norm)} ≤ {radius(report.eps)}"
        _show(bottom, 0.5 + (witness - image) / (2 * largest or 1), "RdBu_r", size, MUTED)
    for axes, name in zip(grid[:, 0], ("original", "counterexample", "change"), strict=True):
        axes.set_ylabel(name, color=MUTED)
    return figure


def _changed_input(example: Example) -> tuple[Tensor, Tensor]:
    """Of several inputs, the first that the attack changed."""
    image, witness = example.image, example.witness
    if isinstance(image, tuple):
        pairs = list(zip(image, witness, strict=True))
        image, witness = next((pair for pair in pairs if not pair[0].equal(pair[1])), pairs[0])
    return image.double(), witness.double()


def _show(axes: Axes, shares: Tensor, colours: str, title: str, colour: str) -> None:
    """Values from 0 to 1. Three channels are colours; other shapes are laid out in rows."""
    shares = shares.clamp(0, 1)
    if shares.ndim == 3 and len(shares) == 3:
        shares = shares.movedim(0, -1)
    elif shares.ndim > 1:
        shares = shares.flatten(0, -2)
    else:
        side = math.isqrt(shares.numel())
        shares = shares.reshape(side if side**2 == shares.numel() else 1, -1)
    axes.imshow(to_array(shares), cmap=colours, vmin=0, vmax=1, interpolation="nearest")
    axes.set_title(title, color=colour, fontsize=9)
    axes.set(xticks=[], yticks=[])
