"""Print the verdicts on ARCH-COMP's closed loops, with default options.

Exits with 1 if a verdict is not the expected one, or a SAFE is not proved.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import torch
from measuring import print_table

import torchnodev as nv

# The release's process imports this file too, so what a release may lack is imported where used.

FALSIFIED = ("double_pendulum_more", "airplane")
# Release f3c3a28 leaves these undecided, so they are no part of the comparison.
HARD = ("double_pendulum_less", "quad", "docking", "cartpole")


class Run(NamedTuple):
    verdict: str
    guarantee: str | None
    calls: int
    seconds: float
    cpu_seconds: float


def run(model: Any, inputs: nv.Interval, property: Any, timeout: float) -> Run:
    start, cpu_start = time.perf_counter(), time.process_time()
    result = nv.verify(model, inputs, property, timeout=timeout)
    seconds = time.perf_counter() - start, time.process_time() - cpu_start
    return Run(result.verdict.value, result.guarantee, result.stats.reach_calls, *seconds)


def warm_up(threads: int) -> None:
    """Imports and other work that is done once."""
    torch.set_num_threads(threads)
    loop = nv.ClosedLoop(lambda t, x, u: x.sin() + u, lambda x: -2 * x.tanh(), 0.1, 2)
    nv.verify(loop, nv.Interval([0.1], [0.2]), nv.Always(nv.Inside(-1, 1)))


def run_packed(packed: bytes, timeout: float) -> Run:
    from torchnodev.properties.table import from_data

    loop, ends, property = cloudpickle.loads(packed)
    return run(nv.ClosedLoop(*loop), nv.Interval(*ends), from_data(property), timeout)


def pack(loop: Any, inputs: nv.Interval, property: Any) -> bytes:
    """A problem for a release, with the code of the plants and of the ONNX module."""
    for name in ("benchmarks.arch", "nn.onnx.network", "nn.onnx.operators"):
        cloudpickle.register_pickle_by_value(sys.modules[f"torchnodev.{name}"])
    parts = loop.plant, loop.controller, loop.period, loop.steps
    return bytes(cloudpickle.dumps((parts, (inputs.lower, inputs.upper), property.to_data())))


@contextmanager
def process_of(release: Path, threads: int) -> Iterator[Executor]:
    """A process that imports TorchNODEV from this folder."""
    sys.path.insert(0, str(release.resolve()))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        started = pool.submit(warm_up, threads)
        sys.path.pop(0)
        started.result()
        yield pool


def row(name: str, ours: Run) -> dict[str, Any]:
    expected = "FALSIFIED" if name in FALSIFIED else "SAFE"
    return {
        "instance": name,
        "expected": expected,
        "verdict": ours.verdict,
        "guarantee": ours.guarantee,
        "calls": ours.calls,
        "seconds": f"{ours.seconds:.2f}",
        "CPU seconds": f"{ours.cpu_seconds:.2f}",
        "met": ours.verdict == expected and (expected != "SAFE" or ours.guarantee == "proved"),
    }


def main() -> int:
    from torchnodev.benchmarks.arch import INSTANCES
    from torchnodev.cli.config.problem import load_problem

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder of the networks: see docs/arch.md")
    parser.add_argument("--only", nargs="+", action="extend", choices=INSTANCES, metavar="NAME")
    parser.add_argument("--timeout", type=float, default=300, help="seconds an instance")
    parser.add_argument("--release", type=Path, help="a checkout of a release, to run in turns")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    release, threads, timeout = arguments.release, arguments.threads, arguments.timeout
    if release and not (release / "torchnodev" / "__init__.py").is_file():
        parser.error(f"{release} is no checkout of TorchNODEV")
    try:
        problems = {
            name: load_problem(f"arch_{name}", {"model.init_args.folder": arguments.folder})[:3]
            for name in arguments.only or INSTANCES
        }
    except nv.TorchNODEVError as error:
        parser.error(str(error))

    print(f"torch {torch.__version__}, threads: {threads}\n")
    warm_up(threads)
    rows, compared = [], []
    with process_of(release, threads) if release else nullcontext() as pool:
        for name, problem in problems.items():
            ours = run(*problem, timeout)
            print(f"{name}: {ours.verdict} in {ours.seconds:.1f} s", file=sys.stderr)
            rows.append(row(name, ours))
            if pool is None:
                continue
            rows[-1] |= {"release": None, "its CPU seconds": None}
            if name not in HARD:
                theirs = pool.submit(run_packed, pack(*problem), timeout).result()
                rows[-1] |= {
                    "release": theirs.verdict,
                    "its CPU seconds": f"{theirs.cpu_seconds:.2f}",
                }
                compared.append((ours.cpu_seconds, theirs.cpu_seconds))
    print_table("ARCH-COMP, tracing included", rows)
    if compared:
        now, then = map(sum, zip(*compared, strict=True))
        print(
            f"CPU seconds on the {len(compared)} that both ran: {now:.1f}, and {then:.1f} for the "
            f"release. The ratio is {now / then:.2f}."
        )
    return int(not all(entry["met"] for entry in rows))


if __name__ == "__main__":
    sys.exit(main())
