"""Certified and attacked counts of two published MNIST classifiers in the 2-norm.

The data folder is as for classifiers.py. Each ball is cut to [0, 1]. Exits with 1 if a
counterexample is outside its ball, in exact arithmetic, or if the model classifies it rightly.
"""

import argparse
import sys
import time
from fractions import Fraction
from typing import Any

import torch
from measuring import print_table
from mnist_bench import Bench, parse_with_data, published

import torchnodev as nv
from torchnodev.results.report import Example

RADII = {"fnode_s": (0.25, 0.5, 0.75), "cnode_s": (0.025, 0.05, 0.1)}


def is_counterexample(bench: Bench, name: str, example: Example, eps: float) -> bool:
    image, witness = bench.images[example.sample], example.witness
    pairs = zip(image.flatten().tolist(), witness.flatten().tolist(), strict=True)
    is_near = sum((Fraction(x) - Fraction(y)) ** 2 for x, y in pairs) <= Fraction(eps) ** 2
    is_wrong = bench.predictions(name, witness[None]) != bench.labels[example.sample]
    return is_near and bool(witness.equal(witness.clamp(0, 1)) and is_wrong)


def row(bench: Bench, name: str, eps: float, count: int, timeout: float) -> dict[str, Any]:
    model, data = published(bench.folder, name), (bench.images[:count], bench.labels[:count])
    started = time.process_time()
    report = nv.evaluate(model, data, eps, norm=2, timeout=timeout, max_counterexamples=count)
    print(f"{name}: {report!r}", *report.warnings, file=sys.stderr)
    return {
        "model": name,
        "radius": eps,
        "correct": report.correct,
        "certified": report.certified,
        "attacked": len(report.counterexamples),
        "unknown": report.unknown,
        "CPU seconds": round(time.process_time() - started, 1),
        "replayed": all(is_counterexample(bench, name, e, eps) for e in report.counterexamples),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=100, help="from the start of the test set")
    parser.add_argument("--timeout", type=float, default=2, help="seconds for one image")
    arguments = parse_with_data(parser)
    torch.set_num_threads(1)
    bench = Bench(arguments.data, workers=1)
    rows = [
        row(bench, name, eps, arguments.images, arguments.timeout)
        for name, radii in RADII.items()
        for eps in radii
    ]
    print_table(f"The first {arguments.images:,} test images in the 2-norm", rows)
    return int(not all(each["replayed"] for each in rows))


if __name__ == "__main__":
    sys.exit(main())
