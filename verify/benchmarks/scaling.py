"""Compare one worker with two: the verdict on each bundled problem, and the time of a long run.

Run it on a quiet machine with two cores or more. Exits with 1 if a target is missed.
"""

import argparse
import os
import sys
from typing import Any

import loky
import torch
from measuring import print_table, references

import torchnodev as nv
from torchnodev.cli.config.problem import load_problem

LEAST_SPEED_UP = 1.6
LEAST_SECONDS = 20


def run(name: str, overrides: dict[str, Any], **options: Any) -> nv.Result:
    model, inputs, property, defaults = load_problem(name, overrides)
    assert property is not None
    return nv.verify(model, inputs, property, **defaults | options)


def verdict_rows(timeout: float) -> list[dict[str, Any]]:
    """Most problems end before new workers are up, so a pool that is kept runs them too."""
    rows = []
    with loky.ProcessPoolExecutor(2, env={"OMP_NUM_THREADS": "1"}) as pool:
        ways: dict[str, dict[str, Any]] = {
            "1 worker": {},
            "2 workers": {"workers": 2},
            "a pool of 2": {"executor": pool},
        }
        for name in references():
            results = {way: run(name, {}, timeout=timeout, **ways[way]) for way in ways}
            cells = {way: f"{r.verdict}, {r.stats.reach_calls} calls" for way, r in results.items()}
            same = len({result.verdict for result in results.values()}) == 1
            rows.append({"problem": name, **cells, "met": same})
    return rows


def speed_row(name: str, split: str, radius: float) -> dict[str, Any]:
    one, two = (run(name, {"inputs.radius": radius}, split=split, workers=n) for n in (1, 2))
    speed_up = one.stats.seconds / two.stats.seconds
    decided = one.verdict == two.verdict != nv.Verdict.UNKNOWN
    return {
        "problem": f"{name}, radius {radius:g}, {split}",
        **{
            label: f"{r.verdict}, {r.stats.reach_calls} calls, {r.stats.seconds:.1f} s"
            for label, r in (("1 worker", one), ("2 workers", two))
        },
        "speed-up": f"{speed_up:.2f}",
        "met": decided and one.stats.seconds >= LEAST_SECONDS and speed_up >= LEAST_SPEED_UP,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("verdicts", "speed"))
    parser.add_argument("--timeout", type=float, default=15, help="for each verdict")
    parser.add_argument("--problem", default="cartpole_wide", help="of the long run")
    parser.add_argument("--split", default="auto", help="of the long run")
    parser.add_argument("--radius", type=float, default=0.02, help="of the long run")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if sys.platform == "linux":  # On two cores, each of two workers gets one thread.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    rows = []
    if arguments.only != "speed":
        rows += verdict_rows(arguments.timeout)
        print_table("Verdicts", rows)
    if arguments.only != "verdicts":
        rows.append(speed_row(arguments.problem, arguments.split, arguments.radius))
        print_table(f"Speed-up (target {LEAST_SPEED_UP}, on {LEAST_SECONDS} s or more)", rows[-1:])
    return int(not all(row["met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
