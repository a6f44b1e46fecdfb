"""Print what `evaluate` costs in plain forward passes: crown, bounded once, at 1/255.

The data folder is that of classifiers.py. Exits with 1 if a target is missed.
"""

import argparse
import sys
from typing import Any

import torch
from measuring import print_table
from mnist_bench import BATCH, Bench, parse_with_data, published
from timing import median_seconds

import torchnodev as nv

MOST_PASSES = {"cnode_s": 5, "cnode_m": 5, "fnode_m": 3}


def cost_row(bench: Bench, name: str, count: int, repeats: int) -> dict[str, Any]:
    model, images = published(bench.folder, name), bench.images[:count]
    data, reports = (images, bench.labels[:count]), []
    bounding, passing = median_seconds(
        lambda: reports.append(nv.evaluate(model, data, 1 / 255, method="crown", refine=False)),
        lambda: bench.predictions(name, images),
        repeats=repeats,
    )
    return {
        "model": name,
        "certified": f"{reports[-1].certified} of {len(images)}",
        "evaluate, ms an image": f"{bounding / len(images) * 1e3:.2f}",
        "pass, ms an image": f"{passing / len(images) * 1e3:.2f}",
        "passes (target)": f"{bounding / passing:.2f} ({MOST_PASSES[name]})",
        "met": bounding / passing <= MOST_PASSES[name],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parse_with_data(parser)
    torch.set_num_threads(1)
    bench = Bench(arguments.data, workers=1)
    rows = [cost_row(bench, name, arguments.images, arguments.repeats) for name in MOST_PASSES]
    print_table(
        f"crown at 1/255, bounded once, beside forward passes in batches of {BATCH} "
        f"(CPU time, median of {arguments.repeats})",
        rows,
    )
    return int(not all(row["met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
