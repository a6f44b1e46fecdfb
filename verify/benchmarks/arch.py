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
# The competition asks that these reach their goal within the horizon, and the configs at it.
GOALS = ("tora_tanh", "tora_sigmoid", "unicycle", "quad")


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


def load(names: list[str], folder: str, variants: bool) -> dict[str, tuple[Any, Any, Any]]:
    """The model, the box and the property for each row of the table."""
    from torchnodev.cli.config.problem import load_problem

    def problem(name: str) -> tuple[Any, Any, Any]:
        return load_problem(f"arch_{name}", {"model.init_args.folder": folder})[:3]

    if not variants:
        return {name: problem(name) for name in names}
    goals = {name: problem(name) for name in names if name in GOALS}
    problems = {
        f"{name}, eventually": (model, inputs, nv.Eventually(goal))
        for name, (model, inputs, goal) in goals.items()
    }
    if "unicycle" in names:
        problems["unicycle, disturbed"] = problem("unicycle_disturbed")
    return problems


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

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="the folder of the networks: see docs/arch.md")
    parser.add_argument("--only", nargs="+", action="extend", choices=INSTANCES, metavar="NAME")
    parser.add_argument("--timeout", type=float, default=300, help="seconds an instance")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--release", type=Path, help="a checkout of a release, to run in turns")
    choice.add_argument(
        "--variants",
        action="store_true",
        help="the goals as Eventually, and the disturbed unicycle",
    )
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    release, threads, timeout = arguments.release, arguments.threads, arguments.timeout
    if release and not (release / "torchnodev" / "__init__.py").is_file():
        parser.error(f"{release} is no checkout of TorchNODEV")
    try:
        problems = load(arguments.only or list(INSTANCES), arguments.folder, arguments.variants)
    except nv.TorchNODEVError as error:
        parser.error(str(error))
    if not problems:
        parser.error(f"only {', '.join(GOALS)} have variants")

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
