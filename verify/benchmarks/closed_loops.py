"""Print the verdicts on adaptive cruise control, and how cost grows with the number of periods.

Exits with 1 if a target is missed.
"""

import argparse
import math
import sys
import time
from pathlib import Path
from typing import Any

import torch
from measuring import print_table
from memory import Cost, cost_of
from timing import in_fresh_process
from torch import nn

import torchnodev as nv
from torchnodev.benchmarks.untrained import pendulum
from torchnodev.cli.config.problem import load_problem

Row = dict[str, Any]

# With the published networks: the config, the distance d, the verdict, and the seconds allowed.
PUBLISHED_CASES = (
    ("acc_nonlinear", 10, "SAFE", 5),
    ("acc_nonlinear", 23.5, "SAFE", 20),
    ("acc_nonlinear", 24.5, "FALSIFIED", None),
    ("acc_linear", 10, "SAFE", None),
    ("acc_linear", 23.5, "SAFE", None),
    ("acc_linear", 24.5, "SAFE", None),
)
OWN_CASES = (("acc_nonlinear", 10, "SAFE", None), ("acc_linear", 10, "SAFE", None))
PERIODS = (50, 500)
MAX_GROWTH = 12


def verdict_row(case: tuple[str, float, str, int | None], folder: Path | None, limit: float) -> Row:
    name, distance, expected, seconds = case
    overrides: dict[str, Any] = {"property.always.half_spaces.b": [-distance]}
    if folder is not None:
        overrides["model.init_args.published"] = str(folder)
    model, inputs, property, _ = load_problem(name, overrides)
    assert property is not None
    start = time.process_time()
    result = nv.verify(model, inputs, property, timeout=limit)
    right = result.verdict == expected and (not result or result.guarantee == "proved")
    return {
        "problem": name,
        "networks": "ours" if folder is None else "published",
        "d": distance,
        "verdict": result.verdict,
        "guarantee": result.guarantee,
        "calls": result.stats.reach_calls,
        "seconds": f"{result.stats.seconds:.2f}",
        "CPU seconds": f"{time.process_time() - start:.2f}",
        "target, s": seconds,
        "met": right and result.stats.seconds <= (seconds or math.inf),
    }


def balance(steps: int) -> nv.Result:
    """An inverted pendulum with a limited torque. The cars would drive backwards within 50 s."""
    controller = nn.Sequential(nn.Linear(2, 1, bias=False), nn.Hardtanh(-1, 1))
    controller.load_state_dict({"0.weight": torch.tensor([[-3.0, -2.0]])})
    loop = nv.ClosedLoop(pendulum, controller, period=0.1, steps=steps)
    return nv.verify(loop, nv.Interval([0.3, -0.1], [0.4, 0.1]), nv.Always(nv.Inside(-1, 1)))


def measure(steps: int, threads: int) -> Cost:
    torch.set_num_threads(threads)
    balance(2)  # Imports and other work that is done once.
    return cost_of(lambda: bool(balance(steps)))


def growth_rows(threads: int) -> list[Row]:
    short, long = (in_fresh_process(measure, steps, threads) for steps in PERIODS)
    safe = short.succeeded and long.succeeded
    return [
        {
            "measure": name,
            f"{PERIODS[0]} periods": f"{first:.2f}",
            f"{PERIODS[1]} periods": f"{second:.2f}",
            "ratio": f"{second / first:.2f}" if first else None,
            "met": safe and second <= MAX_GROWTH * first if judged else None,
        }
        for name, first, second, judged in (
            ("CPU seconds", short.seconds, long.seconds, True),
            ("peak memory, MB", short.peak / 1e6, long.peak / 1e6, True),
            ("of that, added by the run", short.added / 1e6, long.added / 1e6, False),
        )
    ]


def main() -> int:
    tables = ("verdicts", "growth")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--published", type=Path, help="the folder of the published weights")
    parser.add_argument("--timeout", type=float, default=60, help="seconds a verdict")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print(f"torch {torch.__version__}, threads: {arguments.threads}\n")
    verdicts, growth = [], []
    if "verdicts" in arguments.tables:
        verdicts = [verdict_row(case, None, arguments.timeout) for case in OWN_CASES]
        if folder := arguments.published:
            verdicts += [verdict_row(case, folder, arguments.timeout) for case in PUBLISHED_CASES]
        else:
            print("The published networks are left out. Give their folder with --published.")
        print_table("Adaptive cruise control, at all times, tracing included", verdicts)
    if "growth" in arguments.tables:
        growth = growth_rows(arguments.threads)
        print_table(f"A pendulum, tracing included (target: at most {MAX_GROWTH} times)", growth)
    return int(any(row["met"] is False for row in verdicts + growth))


if __name__ == "__main__":
    sys.exit(main())
