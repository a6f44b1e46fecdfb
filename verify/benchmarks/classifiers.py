"""Certify the published MNIST classifiers, and print our counts beside the references.

The data folder holds weights/NAME.safetensors and MNIST's gzipped test files under mnist/. The
models are credited in torchnodev/benchmarks/classifiers.py. With no table named, all are printed,
which takes about an hour. Exits with 1 if a target is missed.
"""

import argparse
import sys
import time
from typing import Any

import torch
from measuring import print_table
from memory import peak_bytes
from mnist_bench import MODELS, Bench, parse_with_data
from torch import Tensor

from torchnodev.results.report import Report

Rows = list[dict[str, Any]]

LEVELS = (0.5, 1, 2, 4, 8, 12)  # ε × 255
# Of the first 50 images: those that auto_LiRPA's CROWN certifies, and those that survive PGD.
REFERENCES = {
    "cnode_s": ((49, 49, 41, 24, 0, 0), (49, 49, 47, 37, 8, 0)),
    "cnode_m": ((50, 50, 50, 46, 3, 0), (50, 50, 50, 47, 23, 5)),
    "cnode_l": ((50, 50, 50, 49, 46, 38), (50, 50, 50, 49, 47, 45)),
    "fnode_s": ((50, 50, 49, 46, 11, 0), (50, 50, 49, 47, 29, 9)),
    "fnode_m": ((50, 50, 50, 43, 10, 0), (50, 50, 50, 47, 32, 16)),
    "fnode_l": ((50, 50, 47, 33, 2, 0), (50, 50, 49, 48, 35, 21)),
}
PAPER = {"cnode_s": 29, "cnode_m": 30}  # The TNODEV paper's counts at 0.5/255.
LEAST_REFINED = 1320


def scale(bench: Bench) -> Rows:
    """All test images on cnode_m at 1/255, bounded once: within 10 forward passes and 2 GiB"""
    rows = []
    for count in 1000, 10_000:
        report = bench.evaluate("cnode_m", count, 1 / 255, refine=False, workers=1)
        peak = peak_bytes() / 2**30
        start = time.perf_counter()
        bench.predictions("cnode_m", bench.images[:count])
        passes = report.seconds / (time.perf_counter() - start)
        row = {"images": count, **_counts(report), "forward passes": f"{passes:.1f}"}
        rows.append(row | {"peak GiB": f"{peak:.2f}", "met": passes <= 10 and peak <= 2})
    return rows


def accuracy(bench: Bench) -> Rows:
    """Test images classified rightly"""
    rows = []
    for name, (_, _, listed, count) in MODELS.items():
        right = int((bench.predictions(name, bench.images[:count]) == bench.labels[:count]).sum())
        row = {"model": name, "images": count, "correct": right, "published": listed}
        rows.append(row | {"met": right == listed})
    return rows


def crown(bench: Bench) -> Rows:
    """Certified of 50 by crown, bounded once (auto_LiRPA's CROWN / survivors of PGD)"""
    return _grid(bench, 0, method="crown", refine=False)


def refined(bench: Bench) -> Rows:
    """Certified of 50 with the defaults: 1,320 in all (auto_LiRPA's CROWN / survivors of PGD)"""
    return _grid(bench, LEAST_REFINED)


def boxes(bench: Bench) -> Rows:
    """Certified of 50 at 0.5/255 by the paper's pipeline: its count, give or take one"""
    rows = []
    for name, count in PAPER.items():
        for method in "box-fast", "box-lp":
            report = bench.evaluate(name, 50, 0.5 / 255, method=method, refine=False, timeout=120)
            row = {"model": name, "method": method, **_counts(report), "paper": count}
            rows.append(row | {"met": abs(report.certified - count) <= 1})
    return rows


def odenet_certified(bench: Bench) -> Rows:
    """odenet_certified at 0.1, by interval, bounded once: 890 of 1,000, of which 919 survive PGD"""
    report = bench.evaluate("odenet_certified", 1000, 0.1, method="interval", refine=False)
    return [_flow_row(report, 890, 919)]


def odenet_standard(bench: Bench) -> Rows:
    """odenet_standard at 0.5/255, a minute an image: 45 of 50"""
    return [_flow_row(bench.evaluate("odenet_standard", 50, 0.5 / 255, timeout=60), 45, 50)]


def counterexamples(bench: Bench) -> Rows:
    """Counterexamples of all runs above, and of each affine model at 12/255 in a second an image"""
    for name in REFERENCES:
        bench.evaluate(name, 10, 12 / 255, timeout=1)
    found, real = len(bench.replayed), sum(bench.replayed)
    return [{"found": found, "in the ball and misclassified": real, "met": 0 < real == found}]


def _grid(bench: Bench, least: int, **options: Any) -> Rows:
    rows, totals = [], torch.zeros(len(LEVELS), 3, dtype=torch.long)
    for name, (floors, ceilings) in REFERENCES.items():
        reports = [bench.evaluate(name, 50, level / 255, **options) for level in LEVELS]
        counts = torch.tensor([[report.certified for report in reports], floors, ceilings]).T
        totals += counts
        seconds = f"{sum(report.seconds for report in reports):.1f}"
        met = bool(((counts[:, 1] <= counts[:, 0]) & (counts[:, 0] <= counts[:, 2])).all())
        rows.append({"model": name, **_cells(counts), "seconds": seconds, "met": met})
    met = int(totals[:, 0].sum()) >= least
    return [*rows, {"model": "all", **_cells(totals), "seconds": None, "met": met}]


def _cells(counts: Tensor) -> dict[str, str]:
    headings = [f"{level:g}/255" for level in LEVELS] + ["all"]
    cells = ["{} ({}/{})".format(*cell) for cell in [*counts.tolist(), counts.sum(0).tolist()]]
    return dict(zip(headings, cells, strict=True))


def _counts(report: Report) -> dict[str, Any]:
    counts = {name: getattr(report, name) for name in ("certified", "falsified", "unknown")}
    return counts | {"seconds": f"{report.seconds:.1f}"}


def _flow_row(report: Report, least: int, most: int) -> dict[str, Any]:
    claim = f"{report.guarantee}, {report.semantics}"
    met = least <= report.certified <= most and claim == "proved, flow"
    return _counts(report) | {"guarantee": claim, "met": met}


# `scale` comes first because it reads the process's peak memory.
TABLES = scale, accuracy, crown, refined, boxes, odenet_certified, odenet_standard, counterexamples


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1, help="for every table but --scale")
    for table in TABLES:
        flag = "--" + table.__name__.replace("_", "-")
        parser.add_argument(flag, action="store_true", help=table.__doc__)
    arguments = parse_with_data(parser)
    torch.set_num_threads(1)
    bench, met = Bench(arguments.data, arguments.workers), True
    for table in [table for table in TABLES if getattr(arguments, table.__name__)] or TABLES:
        rows = table(bench)
        print_table(table.__doc__ or "", rows)
        met &= all(row["met"] for row in rows)
    if not all(bench.replayed):
        print("A counterexample is outside its ball, or the model classifies it rightly.")
    return int(not (met and all(bench.replayed)))


if __name__ == "__main__":
    sys.exit(main())
