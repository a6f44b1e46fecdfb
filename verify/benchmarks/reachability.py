"""Print the tightness and cost of `reach`, alone, split and in a batch, and each verdict.

Exits with 1 if a target is missed.
"""

import argparse
import sys
from typing import Any, cast

import torch
from measuring import Reference, plain_solve, print_table, references
from timing import median_seconds

import torchnodev as nv
from torchnodev.cli.config.problem import load_problem

# The most that a call may have: its tightness, and its cost in plain solves.
REACH_TARGETS = {
    "spiral_linear": (1.001, 1),
    "spiral_nonlinear": (1.025, 1.5),
    "fpa": (1.025, 1.5),
    "cartpole": (1.02, 5),
}
# With `tolerance=TOLERANCE`, tightness is at most 1 + TOLERANCE within so many seconds of CPU.
TOLERANCE, TOLERANCE_TARGETS = 0.005, {"spiral_nonlinear": 2, "fpa": 2}
# The most that a cell of a batch may cost, in lone calls.
BATCH_TARGETS = {"spiral_nonlinear": 0.2, "fpa": 0.2}
BATCH_CELLS = 256
SECONDS_TO_VERDICT, SECONDS_IF_OPEN = 10, 600
# An enclosure that is exact misses the reference by the reference's own error.
REFERENCE_ERROR = 1e-8


def compare(enclosure: nv.Interval, reference: Reference) -> tuple[float, float]:
    """The least room that the enclosure leaves round the real outputs, and its tightness."""
    reached = reference.reached
    slack = torch.minimum(reached.lower - enclosure.lower, enclosure.upper - reached.upper).min()
    return float(slack), enclosure.mean_width() / reached.mean_width()


def reach_row(name: str, reference: Reference, repeats: int) -> dict[str, Any]:
    model, inputs, _, _ = load_problem(name)
    slack, tightness = compare(nv.reach(model, inputs, check=False), reference)
    reach_seconds, solve_seconds = median_seconds(
        lambda: nv.reach(model, inputs, check=False),
        plain_solve(cast(nv.ODEBlock, model), inputs),
        repeats=repeats,
    )
    contains, cost = slack >= -REFERENCE_ERROR, reach_seconds / solve_seconds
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


def tolerance_row(name: str, reference: Reference) -> dict[str, Any]:
    model, inputs, _, _ = load_problem(name)
    slack, tightness = compare(nv.reach(model, inputs, tolerance=TOLERANCE), reference)
    (seconds,) = median_seconds(lambda: nv.reach(model, inputs, tolerance=TOLERANCE), repeats=3)
    contains, most_seconds = slack >= -REFERENCE_ERROR, TOLERANCE_TARGETS[name]
    return {
        "problem": name,
        "contains": contains,
        "tightness (target)": f"{tightness:.4f} ({1 + TOLERANCE})",
        "seconds (target)": f"{seconds:.2f} ({most_seconds})",
        "met": contains and tightness <= 1 + TOLERANCE and seconds <= most_seconds,
    }


def batch_row(name: str) -> dict[str, Any]:
    """The cells are random boxes of half the problem's widths, inside its box."""
    model, inputs, _, _ = load_problem(name)
    shares = torch.rand(BATCH_CELLS, len(inputs.lower), generator=torch.Generator().manual_seed(0))
    lower = inputs.lower + shares * inputs.radius
    cells, sample = nv.Interval(lower, lower + inputs.radius), range(0, BATCH_CELLS, 32)
    batch, lone, whole = median_seconds(
        lambda: nv.reach(model, cells, check=False),
        lambda: [nv.reach(model, cells[row], check=False) for row in sample],
        lambda: [nv.reach(model, inputs, check=False) for _ in sample],
        repeats=3,
    )
    cell, lone, whole = batch / BATCH_CELLS, lone / len(sample), whole / len(sample)
    return {
        "problem": name,
        "in the batch, ms": f"{cell * 1e3:.2f}",
        "alone, ms": f"{lone * 1e3:.1f}",
        "share (target)": f"{cell / lone:.3f} ({BATCH_TARGETS[name]})",
        "whole box alone, ms": f"{whole * 1e3:.1f}",
        "share of that": f"{cell / whole:.3f}",
        "met": cell / lone <= BATCH_TARGETS[name],
    }


def verdict_row(name: str, reference: Reference, timeout: float) -> dict[str, Any]:
    model, inputs, property, options = load_problem(name, {"timeout": timeout})
    assert property is not None
    result = nv.verify(model, inputs, property, **options)
    is_open = reference.verdict == "OPEN"
    met = (
        (result.verdict != "UNKNOWN" if is_open else result.verdict == reference.verdict)
        and result.guarantee == ("proved" if result else None)
        and result.stats.seconds <= (SECONDS_IF_OPEN if is_open else SECONDS_TO_VERDICT)
    )
    return {
        "problem": name,
        "known": reference.verdict,
        "verdict": result.verdict,
        "guarantee": result.guarantee,
        "box proved": f"{int(result.verified_fraction * 1000) / 10} %",
        "calls": result.stats.reach_calls,
        "seconds": f"{result.stats.seconds:.2f}",
        "met": met,
    }


def main() -> int:
    known = references()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=known, default=list(known), metavar="NAME")
    parser.add_argument("--no-verdicts", action="store_true", help="print the costs alone")
    parser.add_argument("--repeats", type=int, default=21, help="timed runs of each reach call")
    parser.add_argument("--timeout", type=float, default=SECONDS_IF_OPEN, help="seconds a problem")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print(f"torch {torch.__version__}, threads: {arguments.threads}\n")

    names = arguments.problems
    calls = [reach_row(n, known[n], arguments.repeats) for n in names if n in REACH_TARGETS]
    narrowed = [tolerance_row(name, known[name]) for name in names if name in TOLERANCE_TARGETS]
    batches = [batch_row(name) for name in names if name in BATCH_TARGETS]
    decided = [] if arguments.no_verdicts else names
    verdicts = [verdict_row(name, known[name], arguments.timeout) for name in decided]
    tables = {
        f"One reach call, tracing included (CPU time, median of {arguments.repeats})": calls,
        f"With tolerance={TOLERANCE}, tracing and the guard included (CPU time)": narrowed,
        f"A cell in a batch of {BATCH_CELLS}, and the same cell alone (CPU time)": batches,
        f"Verdicts (target {SECONDS_TO_VERDICT} s, or {SECONDS_IF_OPEN} s if open)": verdicts,
    }
    for title, rows in tables.items():
        if rows:
            print_table(title, rows)
    return int(any(row["met"] is False for row in calls + narrowed + batches + verdicts))


if __name__ == "__main__":
    sys.exit(main())
