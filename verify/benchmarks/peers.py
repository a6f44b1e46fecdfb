"""Decide every bundled problem with TorchNODEV and with immrax, and print the times side by side.

immrax lives in an environment of its own: `python -m venv DIR && DIR/bin/pip install immrax`.
Each run has a fresh process and one thread. Its time is CPU time from a built model, so it holds
our tracing and immrax's compilation, and no imports. We run with our default split rule, and with
`naive`, which is the bisection that immrax gets. Exits with 1 if either misses a target.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from measuring import print_table, references
from timing import in_fresh_process, timed

import torchnodev as nv
from torchnodev.benchmarks import systems
from torchnodev.cli.config.problem import load_problem

LEAST_RATIO = 10
SYSTEMS: dict[type, str] = {
    systems.SpiralLinear: "spiral_linear",
    systems.SpiralNonlinear: "spiral_nonlinear",
    systems.FixedPointAttractor: "fpa",
    systems.Cartpole: "cartpole",
}

Run = dict[str, Any]


def ours(name: str, split: str, timeout: float) -> Run:
    """The first call, and with the default rule a second one, to set beside compiled code."""
    model, inputs, property, _ = load_problem(name)
    assert property is not None
    # Naming `nv.verify` imports it, which stays off the clock, as immrax's imports do.
    verify = partial(nv.verify, model, inputs, property, split=split, timeout=timeout)
    result, seconds = timed(verify)
    run = {"verdict": result.verdict.value, "calls": result.stats.reach_calls, "seconds": seconds}
    if split == "auto" and is_decided(run):
        run["again"] = timed(verify)[1]
    return run | {"proved": result.verified_fraction}


def theirs(name: str, python: Path, timeout: float) -> Run:
    model, inputs, property, _ = load_problem(name)
    block, safe = cast(nv.ODEBlock, model), cast(nv.Inside, property)
    system = SYSTEMS[type(block.field)]
    coefficients = files("torchnodev.benchmarks").joinpath("coefficients.json").read_text("utf-8")
    problem = {
        "system": system,
        "coefficients": json.loads(coefficients)[system],
        "horizon": block.t,
        "lower": inputs.lower.tolist(),
        "upper": inputs.upper.tolist(),
        "safe_lower": safe.lower.tolist(),
        "safe_upper": safe.upper.tolist(),
        "timeout": timeout,
    }
    command = [python, Path(__file__).with_name("immrax_peer.py")]
    return json.loads(subprocess.check_output(command, input=json.dumps(problem), text=True))


def median_runs(ways: list[Callable[[], Run]], repeats: int) -> list[Run]:
    """Each way's run of median time. They take turns, and only if the first, the peer, decides."""
    rounds = [[way() for way in ways]]
    while len(rounds) < repeats and is_decided(rounds[0][0]):
        rounds.append([way() for way in ways])
    ranked = (sorted(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True))
    return [runs[len(runs) // 2] for runs in ranked]


def is_decided(run: Run | None) -> bool:
    return run is not None and run["verdict"] != "UNKNOWN"


def describe(run: Run | None) -> str:
    if run is None:
        return "skipped"
    share = "" if is_decided(run) else f" ({int(run['proved'] * 1000) / 10} %)"
    return f"{run['verdict']}{share}, {run['calls']:,}, {run['seconds']:.3f}"


def ratio(peer: Run, run: Run | None) -> float | None:
    both = run is not None and is_decided(run) and is_decided(peer)
    return round(peer["seconds"] / run["seconds"], 1) if run and both else None


def row(
    name: str, known: str, peer: Run, default: Run | None = None, naive: Run | None = None
) -> Run:
    met = None
    if default is not None and (is_decided(peer) or is_decided(default)):
        least = min(ratio(peer, run) or 0 for run in (default, naive))
        fast = not is_decided(peer) or least >= LEAST_RATIO
        met = fast and is_decided(default) and known in (default["verdict"], "OPEN")
    return {
        "problem": name,
        "immrax μ": f"{peer['mean_width']:.5g}",
        "immrax": describe(peer),
        "ours": describe(default),
        "ours, naive": describe(naive),
        "ratio": ratio(peer, default),
        "ratio, naive": ratio(peer, naive),
        "immrax compiled": f"{peer['compiled']:.3f}" if is_decided(peer) else None,
        "ours again": f"{default['again']:.3f}" if default and is_decided(default) else None,
        "met": met,
    }


def main() -> int:
    known = references()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--immrax-python", type=Path, required=True, metavar="PATH")
    parser.add_argument("--problems", nargs="+", choices=known, default=list(known), metavar="NAME")
    parser.add_argument(
        "--skip-ours", nargs="+", choices=known, default=[], metavar="NAME", help="immrax alone"
    )
    parser.add_argument("--timeout", type=float, default=60, help="seconds a run")
    parser.add_argument("--repeats", type=int, default=5, help="runs, of which the median counts")
    arguments = parser.parse_args()
    if not arguments.immrax_python.is_file():
        parser.error("give --immrax-python the python of an environment that holds immrax")
    rows = []
    for name in arguments.problems:
        ways: list[Callable[[], Run]] = [
            partial(theirs, name, arguments.immrax_python, arguments.timeout)
        ]
        for split in () if name in arguments.skip_ours else ("auto", "naive"):
            ways.append(partial(in_fresh_process, ours, name, split, arguments.timeout))
        peer, *own = median_runs(ways, arguments.repeats)
        rows.append(row(name, known[name].verdict, peer, *own))
        print(*rows[-1].values(), sep=" | ", file=sys.stderr)
    print_table(
        f"Beside immrax {peer['version']}: verdict (box proved), cells bounded, CPU seconds "
        f"(limit {arguments.timeout:g} s, median of {arguments.repeats}, target {LEAST_RATIO}×)",
        rows,
    )
    return int(any(row["met"] is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
