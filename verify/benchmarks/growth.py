"""Print how CPU time and peak memory grow when one size of a problem is multiplied by ten.

Each size runs in a fresh process. Memory is the rise of its peak resident set during the call,
which the script reads from Linux's /proc. Exits with 1 if something grows faster than it needs to.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from measuring import print_table
from memory import Cost, Job, cost_of, reset_peak
from timing import in_fresh_process
from torch import nn

import torchnodev as nv
from torchnodev.benchmarks.classifiers import FNODE

ALLOWANCE = 1.5  # For noise, and for data that no longer fit the cache.
LEAST_MEBIBYTES = 16  # Smaller rises count as this much: they are the allocator's noise.


def flow(horizon: int = 2, width: int = 32, states: int = 4, cells: int = 1) -> Job:
    """`reach` through undamped rotations plus a small random tanh network."""
    network = nn.Sequential(nn.Linear(states, width), nn.Tanh(), nn.Linear(width, states)).double()
    rotation = torch.block_diag(*[torch.tensor([[0.0, 1], [-1, 0]])] * (states // 2)).double()
    model = nv.ODEBlock(lambda x: x @ rotation + 0.1 * network(x), t=float(horizon))
    box = nv.Interval.around(torch.rand(cells, states, dtype=torch.float64), 0.01)
    return lambda: bool(nv.reach(model, box, check=False).radius.isfinite().all())


def evaluation(samples: int = 50) -> Job:
    """`evaluate` on an untrained classifier. The random images are made as they are read."""
    model = FNODE("m").eval()
    with torch.no_grad():
        label = model(torch.full((1, 1, 28, 28), 0.5)).argmax(1)

    def job() -> bool:
        data = ((torch.rand(50, 1, 28, 28), label.expand(50)) for _ in range(samples // 50))
        return nv.evaluate(model, data, 1 / 255, method="crown", refine=False).certified > 0

    return job


class Axis(NamedTuple):
    """A size, its smaller value, and the factors by which the method needs time and memory."""

    job: Callable[..., Job]
    size: int
    time: int
    memory: int
    reason: str


AXES = {
    "horizon": Axis(flow, 10, 10, 1, "more windows, each with a capped number of symbols"),
    "width": Axis(flow, 100, 100, 100, "each unit's range reads every unit's noise"),
    "states": Axis(flow, 20, 1000, 100, "products of dense matrices"),
    "cells": Axis(flow, 100, 10, 1, "chunks of a fixed size"),
    "samples": Axis(evaluation, 5000, 10, 1, "a stream of chunks"),
}


def measure(name: str, size: int) -> Cost:
    torch.manual_seed(0)
    AXES[name].job()()  # A small job first loads the code.
    job = AXES[name].job(**{name: size})
    reset_peak()
    return cost_of(job)


def growth_row(name: str) -> dict[str, Any]:
    axis = AXES[name]
    runs = [in_fresh_process(measure, name, size) for size in (axis.size, 10 * axis.size)]
    bounded = all(run.succeeded for run in runs)
    seconds, mebibytes = [run.seconds for run in runs], [run.added / 2**20 for run in runs]
    time = seconds[1] / seconds[0]
    memory = max(mebibytes[1], LEAST_MEBIBYTES) / max(mebibytes[0], LEAST_MEBIBYTES)
    return {
        "size": f"{name}, {axis.size:,} → {10 * axis.size:,}",
        "CPU seconds": "{:.2f} → {:.2f}".format(*seconds),
        "time (needs)": f"× {time:.1f} ({axis.time})",
        "MiB": "{:.0f} → {:.0f}".format(*mebibytes),
        "memory (needs)": f"× {memory:.1f} ({axis.memory})",
        "why": axis.reason,
        "bounded": bounded,
        "met": bounded and max(time / axis.time, memory / axis.memory) <= ALLOWANCE,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=AXES, default=list(AXES))
    arguments = parser.parse_args()
    if sys.platform != "linux":
        parser.error("peak memory is read from /proc: run this on Linux")
    rows = [growth_row(name) for name in arguments.sizes]
    print_table(f"Growth at ten times the size (target: {ALLOWANCE} times the need)", rows)
    return int(not all(row["met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
