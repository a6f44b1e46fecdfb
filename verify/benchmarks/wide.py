"""Measure wide fields: the ODE-Nets, a field through a narrow layer, and the matrix products.

Each run has one thread and a process of its own. Exits with 1 if a target is missed.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from measuring import print_table
from memory import peak_bytes
from mnist_bench import Bench, parse_with_data, published
from timing import in_fresh_process, median_seconds, timed
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torchnodev as nv
from torchnodev.graph.tracer import trace

T = TypeVar("T")
Rows = list[dict[str, Any]]

# The operations that multiply matrices, and the place of their left factor.
PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}
CONVOLUTION = "aten::convolution"
MOST_BYTES = 8 * 2**30


class Level(NamedTuple):
    model: str
    eps: float  # × 255
    images: int
    least: int  # To be certified.
    timeout: float
    speed_up: float = 0  # Over the release.


LEVELS = {
    "standard": [
        Level("odenet_standard", 0.5, 20, 20, 60, speed_up=4),
        Level("odenet_standard", 1, 20, 18, 60),
        Level("odenet_standard", 2, 20, 12, 60),
    ],
    "groupnorm": [
        Level("odenet_groupnorm", 0.1, 5, 3, 600),
        Level("odenet_groupnorm", 0.5, 5, 0, 600),
    ],
}


def in_release(folder: Path, function: Callable[..., T], *arguments: Any) -> T:
    """Call in a new interpreter, which inherits this path and so imports the release."""
    sys.path.insert(0, str(folder.resolve()))
    try:
        return in_fresh_process(function, *arguments)
    finally:
        del sys.path[0]


def certify(data: Path, level: Level) -> tuple[int, int, float, int]:
    """Certified and falsified images, the CPU seconds an image, and the peak in bytes."""
    bench, eps = Bench(data, 1), level.eps / 255
    report, seconds = timed(
        lambda: bench.evaluate(level.model, level.images, eps, timeout=level.timeout)
    )
    assert all(bench.replayed), "A counterexample did not replay."
    return report.certified, report.falsified, seconds / level.images, peak_bytes()


def level_row(level: Level, arguments: argparse.Namespace) -> dict[str, Any]:
    images = min(arguments.images or level.images, level.images)
    level = level._replace(images=images, least=level.least * images // level.images)
    certified, falsified, seconds, peak = in_fresh_process(certify, arguments.data, level)
    met, before = certified >= level.least and peak <= MOST_BYTES, None
    if arguments.release and level.speed_up:
        count, _, slower, _ = in_release(arguments.release, certify, arguments.data, level)
        met, before = met and slower >= level.speed_up * seconds, f"{count}, {slower:.1f} s"
    return {
        "ε × 255": level.eps,
        "certified": f"{certified} of {images}",
        "target": level.least or None,
        "falsified": falsified,
        "s an image": f"{seconds:.1f}",
        "peak GiB": f"{peak / 2**30:.2f}",
        "release": before,
        "met": met,
    }


def level_rows(part: str, arguments: argparse.Namespace) -> Rows:
    chosen = [level for level in LEVELS[part] if level.eps in (arguments.eps or [level.eps])]
    return [level_row(level, arguments) for level in chosen]


def standard(arguments: argparse.Namespace) -> Rows:
    """odenet_standard, within 60 s an image, and at 0.5/255 in a quarter of the release's time"""
    return level_rows("standard", arguments)


def groupnorm(arguments: argparse.Namespace) -> Rows:
    """odenet_groupnorm, within 10 minutes and 8 GiB an image"""
    return level_rows("groupnorm", arguments)


def reach_point(data: Path) -> tuple[float, float, int]:
    model, image = published(data, "odenet_groupnorm"), Bench(data, 1).images[:1]
    box, seconds = timed(lambda: nv.reach(model, nv.Interval.around(image, 0), timeout=600))
    return float((box.upper - box.lower).max()), seconds, peak_bytes()


def point(arguments: argparse.Namespace) -> Rows:
    """odenet_groupnorm on the first image at ε = 0: a finite bound"""
    width, seconds, peak = in_fresh_process(reach_point, arguments.data)
    row = {"widest logit": f"{width:.3g}", "s": f"{seconds:.1f}", "peak GiB": f"{peak / 2**30:.2f}"}
    return [row | {"met": width < torch.inf and peak <= MOST_BYTES}]


def reach_narrow() -> tuple[float, float, float]:
    """The mean width, and the seconds of `reach` and of its tracing."""
    torch.manual_seed(0)
    model = nv.ODEBlock(nn.Sequential(nn.Linear(512, 10), nn.Tanh(), nn.Linear(10, 512))).double()
    inputs = nv.Interval.around(torch.randn(512, dtype=torch.float64) / 2, 0.01)
    box, cells = nv.reach(model, inputs), inputs[None].box()
    calls = lambda: nv.reach(model, inputs), lambda: trace(model, cells)
    seconds, tracing = median_seconds(*calls, repeats=3)
    return float((box.upper - box.lower).mean()), seconds, tracing


def narrow(arguments: argparse.Namespace) -> Rows:
    """A tanh field of 512 states through 10 units: a tenth of the release's time, and no looser"""
    runs = {"this": in_fresh_process(reach_narrow)}
    if arguments.release:
        runs["release"] = in_release(arguments.release, reach_narrow)
    rows: Rows = [
        {"code": name, "mean width": f"{width:.5f}", "s": f"{seconds:.3f}", "tracing": f"{own:.3f}"}
        for name, (width, seconds, own) in runs.items()
    ]
    now, before = runs["this"], runs.get("release")
    rows[0]["met"] = before and now[0] <= before[0] and 10 * now[1] <= before[1]
    return rows


def operations_of(event: Any) -> float | None:
    """The floating-point operations of a profiled matrix product, and None for anything else."""
    place = PRODUCTS.get(event.name().removeprefix("aten::"))
    if place is None:
        return None
    left, right = event.shapes()[place : place + 2]
    return 2.0 * torch.Size(left).numel() * right[-1]


def profile_products(data: Path, level: Level) -> dict[str, Any]:
    bench = Bench(data, 1)
    with profile(activities=[ProfilerActivity.CPU], record_shapes=True) as run:
        report = bench.evaluate(level.model, 1, level.eps / 255, timeout=level.timeout)
    # `run.events()` would take minutes to build a tree of these.
    events = run.profiler.kineto_results.events()
    products = [(e, count) for e in events if (count := operations_of(e)) is not None]
    seconds = sum(event.duration_ns() for event, _ in products) / 1e9
    convolving = sum(event.duration_ns() for event in events if event.name() == CONVOLUTION) / 1e9
    square = torch.randn(1024, 1024, dtype=torch.float64)
    (plain,) = median_seconds(lambda: square @ square, repeats=5, clock=time.perf_counter)
    return {
        "model": level.model,
        "ε × 255": level.eps,
        "s": f"{report.seconds:.1f}",
        "in products": f"{seconds / report.seconds:.0%}",
        "in torch's convolutions": f"{convolving / report.seconds:.0%}",
        "GFLOP/s": f"{sum(count for _, count in products) / seconds / 1e9:.1f}",
        "matmul GFLOP/s": f"{2 * len(square) ** 3 / plain / 1e9:.1f}",
    }


def products(arguments: argparse.Namespace) -> Rows:
    """Matrix products on the first image, in wall time under the profiler, beside float64 matmul"""
    models = [part for part in LEVELS if getattr(arguments, part)] or ["standard"]
    return [in_fresh_process(profile_products, arguments.data, LEVELS[m][0]) for m in models]


def main() -> int:
    parts = narrow, standard, point, groupnorm, products
    parser = argparse.ArgumentParser(description=__doc__)
    for part in parts:
        parser.add_argument(f"--{part.__name__}", action="store_true", help=part.__doc__)
    parser.add_argument("--release", type=Path, help="the folder of a release to compare with")
    parser.add_argument("--images", type=int, help="take only this many, and scale the targets")
    parser.add_argument("--eps", type=float, nargs="+", help="take only these values of ε × 255")
    arguments = parse_with_data(parser)
    if arguments.release and not (arguments.release / "torchnodev").is_dir():
        parser.error("give the folder that holds the release's torchnodev/ in --release")
    is_met = True
    for part in [part for part in parts if getattr(arguments, part.__name__)] or parts:
        if rows := part(arguments):
            print_table(str(part.__doc__), rows)
            is_met &= all(row.get("met") is not False for row in rows)
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
