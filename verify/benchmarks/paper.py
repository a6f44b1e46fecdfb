"""Print the TNODEV paper's tables from our own runs, beside the default method's, and draw plots.

Exits with 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from measuring import print_table, references
from timing import median_seconds

import torchnodev as nv
from torchnodev.cli.config.problem import load_problem

Row = dict[str, Any]

RULES = ("naive", "msir", "ing")
# Published by Sayed, Meyer and Ghazel, from MATLAB on 16 cores.
PUBLISHED_WIDTHS = {"spiral_linear": 2.6584, "spiral_nonlinear": 2.0314, "fpa": 0.03036}
PUBLISHED_COUNTS = {  # Calls / verified cells, for each of RULES.
    "spiral_linear": ("31 / 16", "29 / 15", "UNKNOWN"),
    "spiral_nonlinear": ("5 / 3", "3 / 2", "11 / 6"),
    "fpa": ("17 / 9", "9 / 5", "3 / 2"),
    "cartpole": ("2037 / 1019", "63 / 32", "UNKNOWN"),
}
PUBLISHED_SECONDS = {"spiral_linear": 6.5, "spiral_nonlinear": 10.8, "fpa": 34.5, "cartpole": 56}
# For naive and msir. The paper's safe set and μ do not give its counts for spiral_nonlinear.
EXACT_COUNTS = {
    "spiral_linear": {"naive": "31 / 16", "msir": "29 / 15"},
    "spiral_nonlinear": {"naive": "13 / 7", "msir": "13 / 7"},
    "fpa": {"naive": "17 / 9", "msir": "9 / 5"},
}
MSIR_SECONDS = 15
CRUISE_CONTROL = ("acc_linear", "acc_nonlinear")
NEED_REFINEMENT = ("spiral_tight", "spiral_wide", "spiral_long", "fpa_wide", "cartpole_long")


def run(name: str, method: str, split: str, limits: dict[str, float]) -> nv.Result:
    model, inputs, property, _ = load_problem(name)
    assert property is not None
    return nv.verify(model, inputs, property, method=method, split=split, timeout=limits[split])


def width_row(name: str) -> Row:
    model, inputs, _, _ = load_problem(name)
    width, published = (
        nv.reach(model, inputs, method="ctmm").mean_width(),
        PUBLISHED_WIDTHS.get(name),
    )
    seconds = median_seconds(
        lambda: nv.reach(model, inputs, method="ctmm", check=False),
        lambda: nv.reach(model, inputs, check=False),
        repeats=3,
    )
    return {
        "problem": name,
        "reached μ": f"{references()[name].reached.mean_width():.5g}",
        "ctmm μ": f"{width:.5g}",
        "published μ": published,
        "ctmm, s": f"{seconds[0]:.3f}",
        "default μ": f"{nv.reach(model, inputs).mean_width():.5g}",
        "default, s": f"{seconds[1]:.3f}",
        "met": published and abs(width / published - 1) <= 0.01,
    }


def refinement_rows(name: str, limits: dict[str, float], folder: Path) -> list[Row]:
    rows = []
    published = dict(zip(RULES, PUBLISHED_COUNTS[name], strict=True))
    for method, split in [*(("ctmm", rule) for rule in RULES), ("auto", "auto")]:
        result = run(name, method, split, limits)
        result.plot(folder / f"{name}_{method}_{split}.png")
        counts, met = f"{result.stats.reach_calls} / {len(result.cells)}", None
        if split in EXACT_COUNTS.get(name, ()):
            met = bool(result) and counts == EXACT_COUNTS[name][split]
        elif split == "msir":
            met = bool(result) and result.stats.seconds <= MSIR_SECONDS
        rows.append(
            {
                "problem": name,
                "method": method,
                "split": split,
                "verdict": result.verdict,
                "guarantee": result.guarantee,
                "calls / cells": counts,
                "published": published.get(split),
                "seconds": f"{result.stats.seconds:.2f}",
                "published, best rule": PUBLISHED_SECONDS[name] if split in RULES else None,
                "met": met,
            }
        )
    return rows


def cruise_control_row(name: str, folder: Path | None, limits: dict[str, float]) -> Row:
    """The paper checks the distance at the sampling instants, and we at all times."""
    overrides = {} if folder is None else {"model.init_args.published": str(folder)}
    model, inputs, property, _ = load_problem(name, overrides)
    assert property is not None
    row: Row = {"problem": name, "networks": "ours" if folder is None else "published"}
    for method, split in [*(("ctmm", rule) for rule in RULES), ("auto", "auto")]:
        result = nv.verify(
            model, inputs, property, method=method, split=split, timeout=limits[split]
        )
        row["default" if method == "auto" else f"{method}, {split}"] = (
            f"{result.verdict}, {result.stats.reach_calls} / {len(result.cells)}, "
            f"{result.stats.seconds:.1f} s"
        )
    return row | {"met": bool(result)}


def compare_rules(limits: dict[str, float], folder: Path) -> list[Row]:
    """A run that reaches its limit counts the calls made so far: it needs more than those."""
    runs = {
        split: [run(name, "auto", split, limits) for name in NEED_REFINEMENT]
        for split in ("influence", *RULES)
    }
    draw_calls(runs, folder / "split_rules.png")
    totals = {split: sum(one.stats.reach_calls for one in runs[split]) for split in runs}
    rows = []
    for split, results in runs.items():
        row: Row = {"split": split}
        for name, result in zip(NEED_REFINEMENT, results, strict=True):
            row[name] = f"{'' if result else '> '}{result.stats.reach_calls}"
        row["in all"] = f"{'' if all(results) else '> '}{totals[split]}"
        row["seconds"] = f"{sum(result.stats.seconds for result in results):.1f}"
        row["met"] = all(results) if split == "influence" else totals["influence"] < totals[split]
        rows.append(row)
    return rows


def draw_calls(runs: dict[str, list[nv.Result]], path: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for offset, (split, results) in enumerate(runs.items()):
        places = [place + (offset - 1.5) / 5 for place in range(len(results))]
        calls = [result.stats.reach_calls for result in results]
        bars = axes.bar(places, calls, 0.2, label=split)
        axes.bar_label(bars, [f"{'' if r else '>'}{r.stats.reach_calls}" for r in results], size=8)
    axes.set_xticks(range(len(NEED_REFINEMENT)), NEED_REFINEMENT)
    axes.set(yscale="log", ylabel="reachability calls", title="Split rules, default method")
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=160)


def draw_tube(name: str, folder: Path) -> None:
    model, inputs, _, _ = load_problem(name)
    times, states, _ = nv.tube(model, inputs)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for state, (lower, upper) in enumerate(zip(states.lower.T, states.upper.T, strict=True)):
        axes.stairs(upper, times, baseline=lower.numpy(), fill=True, alpha=0.4, label=f"x{state}")
    axes.set(xlabel="time", ylabel="state", title=f"CTMM's tube for {name}")
    figure.legend(loc="outside right upper")
    figure.savefig(folder / f"{name}_tube.png", dpi=160)


def main() -> int:
    tables = ("widths", "refinement", "acc", "rules")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--timeout", type=float, default=30, help="seconds a run")
    parser.add_argument("--ing-timeout", type=float, default=5, help="for ing, which may never end")
    parser.add_argument("--published", type=Path, help="the folder of the published ACC weights")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plots")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    arguments.out.mkdir(parents=True, exist_ok=True)
    limits = dict.fromkeys(("auto", "influence", *RULES), arguments.timeout)
    limits["ing"] = arguments.ing_timeout
    limit = f"limit {arguments.timeout:g} s, and {arguments.ing_timeout:g} s for ing"
    print(f"torch {torch.__version__}, threads: {arguments.threads}\n")

    shown: list[Row] = []

    def show(title: str, rows: list[Row]) -> None:
        print_table(title, rows)
        shown.extend(rows)

    if "widths" in arguments.tables:
        show("One reach call, tracing included", [width_row(name) for name in PUBLISHED_COUNTS])
        for name in PUBLISHED_COUNTS:
            draw_tube(name, arguments.out)
    if "refinement" in arguments.tables:
        parts = [refinement_rows(name, limits, arguments.out) for name in PUBLISHED_COUNTS]
        show(f"Refinement ({limit})", [row for part in parts for row in part])
    if "acc" in arguments.tables:
        rows = [cruise_control_row(name, arguments.published, limits) for name in CRUISE_CONTROL]
        show(f"Adaptive cruise control: verdict, calls / cells, time ({limit})", rows)
    if "rules" in arguments.tables:
        show(f"Calls of the default method ({limit})", compare_rules(limits, arguments.out))
    print(f"The plots are in {arguments.out}.")
    return int(any(row["met"] is False for row in shown))


if __name__ == "__main__":
    sys.exit(main())
