"""The coordinator's CPU time per batch on a Dask cluster, and how many workers it can feed.

A scheduler in this process and two worker processes listen on 127.0.0.1. The coordinator is the
search, Dask's client and its scheduler together, as if all had one core. What Dask spends when idle
is measured first and set aside. The rest of that core, over a batch's cost, gives the batches
a second that it can serve. The number of workers follows from that: it is no measurement.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from distributed import Client, LocalCluster
from measuring import print_table

import torchnodev as nv
from torchnodev.benchmarks.classifiers import FNODE
from torchnodev.cli.config.problem import load_problem


def cells(name: str, seconds: float, overrides: dict[str, Any]) -> Callable[..., object]:
    model, inputs, property, _ = load_problem(name, overrides)
    assert property is not None
    return partial(nv.verify, model, inputs, property, timeout=seconds)


def samples(number: int) -> Callable[..., object]:
    """Random images and weights, each image bounded once."""
    model, images = FNODE("s"), torch.rand(number, 1, 28, 28)
    with torch.no_grad():
        labels = model(images).argmax(1)
    return partial(nv.evaluate, model, (images, labels), 1 / 255, refine=False)


def idle_share() -> float:
    """The share of a core that goes to Dask's heartbeats and monitors."""
    wall, cpu = time.perf_counter(), time.process_time()
    time.sleep(5)
    return (time.process_time() - cpu) / (time.perf_counter() - wall)


def measure(client: Client, idle: float, work: str, run: Callable[..., object]) -> dict[str, Any]:
    """Count from the first finished batch, so that the trace and the first attack are left out."""

    def workers_time() -> float:
        return sum(client.run(time.process_time).values())

    clocks = time.thread_time, time.process_time, time.perf_counter
    marks: list[list[float]] = []
    before = workers_time()
    run(
        executor=client.get_executor(),
        progress=lambda _: marks.append([clock() for clock in clocks]),
    )
    if len(marks) < 3:
        raise SystemExit(f"Too few batches of {work} were finished. Give more time or samples.")
    worker = (workers_time() - before) / len(marks)
    ends = zip(marks[0], marks[-1], strict=True)
    search, whole, wall = ((last - first) / (len(marks) - 1) for first, last in ends)
    cost = max(search, whole - idle * wall)
    return {
        "work": work,
        "batches": len(marks),
        "search, ms": f"{1000 * search:.1f}",
        "with Dask, ms": f"{1000 * cost:.1f}",
        "with its idling, ms": f"{1000 * whole:.1f}",
        "worker, ms": f"{1000 * worker:.0f}",
        "workers fed": int((1 - idle) * worker / cost),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", default="cartpole_wide")
    parser.add_argument("--radius", type=float, default=0.02, help="of the problem's box")
    parser.add_argument("--seconds", type=float, default=30, help="of the search over cells")
    parser.add_argument("--samples", type=int, default=5000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    runs = {
        f"cells of {arguments.problem}": cells(
            arguments.problem, arguments.seconds, {"inputs.radius": arguments.radius}
        ),
        "samples of fnode_s": samples(arguments.samples),
    }
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        for warm_up in (samples(500), cells("spiral_tight", 60, {})):  # The workers' imports.
            warm_up(executor=client.get_executor())
        idle = idle_share()
        rows = [measure(client, idle, work, run) for work, run in runs.items()]
    print_table(f"CPU time per batch (idling takes {idle:.0%} of a core)", rows)


if __name__ == "__main__":
    main()
