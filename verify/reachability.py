"""Print the tightness and cost of one `reach` call, and the verdict on each bundled problem.

Exits with 1 if a target is missed.
"""

import argparse
import sys
from typing import Any, cast

import torch
from measuring import Reference, median_seconds, plain_solve, print_table, references

import torchnodev as nv
from torchnodev.cli.config.problem import load_problem

# The most that a call may have: its tightness, and its cost in plain solves.
REACH_TARGETS = {
    "spiral_linear": (1.001, 3),
    "spiral_nonlinear": (1.07, 3),
    "fpa": (1.04, 3),
    "cartpole": (1.02, 10),
}
SECONDS_TO_VERDICT = 10
# An enclosure that is exact misses the reference by the reference's own error.
REFERENCE_ERROR = 1e-8


def reach_row(name: str, reference: Reference, repeats: int) -> dict[str, Any]:
    model, inputs, _, _ = load_problem(name)
    enclosure, reached = nv.reach(model, inputs), reference.reached
    slack = torch.minimum(reached.lower - enclosure.lower, enclosure.upper - reached.upper).min()
    tightness = enclosure.mean_width() / reached.mean_width()
    reach_seconds, solve_seconds = median_seconds(
        lambda: nv.reach(model, inputs),
        plain_solve(cast(nv.ODEBlock, model), inputs),
        repeats=repeats,
    )
    contains, cost = bool(slack >= -REFERENCE_ERROR), reach_seconds / solve_seconds
    most_tightness, most_cost = REACH_TARGETS[name]
    return {
        "problem": name,
        "contains": contains,
        "least slack": f"{slack:.1e}",
        "tightness (target)": f"{tightness:.4f} ({most_tightness})",
        "reach, ms": f"{reach_seconds * 1e3:.1f}",
        "solve, ms": f"{solve_seconds * 1e3:.1f}",
        "solves (target)": f"{cost:.2f} ({most_cost})",
        "met": contains and tightness <= most_tightness and cost <= most_cost,
    }


def verdict_row(name: str, reference: Reference, timeout: float) -> dict[str, Any]:
    model, inputs, property, options = load_problem(name, {"timeout": timeout})
    assert property is not None
    result = nv.verify(model, inputs, property, **options)
    met = (
        result.verdict == reference.verdict
        and result.guarantee == ("proved" if result else None)
        and result.stats.seconds <= SECONDS_TO_VERDICT
    )
    return {
        "problem": name,
        "known": reference.verdict,
        "verdict": result.verdict,
        "guarantee": result.guarantee,
        "box proved": f"{int(result.verified_fraction * 1000) / 10} %",
        "calls": result.stats.reach_calls,
        "seconds": f"{result.stats.seconds:.2f}",
        "met": None if reference.verdict == "OPEN" else met,
    }


def main() -> int:
    known = references()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=known, default=list(known), metavar="NAME")
    parser.add_argument("--repeats", type=int, default=21, help="timed runs of each reach call")
    parser.add_argument(
        "--timeout",
        type=float,
        default=60,
        help="seconds a problem, which cartpole_wide may use up",
    )
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print(f"torch {torch.__version__}, threads: {arguments.threads}\n")

    names = arguments.problems
    calls = [reach_row(n, known[n], arguments.repeats) for n in names if n in REACH_TARGETS]
    if calls:
        print_table(f"One reach call, tracing included (median of {arguments.repeats})", calls)
    verdicts = [verdict_row(name, known[name], arguments.timeout) for name in names]
    print_table(
        f"Verdicts (target {SECONDS_TO_VERDICT} s, limit {arguments.timeout:g} s)", verdicts
    )
    return int(any(row["met"] is False for row in calls + verdicts))


if __name__ == "__main__":
    sys.exit(main())
