"""Draw the accuracy and the certified accuracy of the latest MNIST run in a folder."""

import argparse
import csv
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

CURVES = {"accuracy": "correct", "certified_accuracy": "certified at ε = 0.1"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the folder that the run was given as --out")
    folder = parser.parse_args().out
    logs = sorted(folder.rglob("metrics.csv"), key=lambda path: path.stat().st_mtime)
    if not logs:
        parser.error(f"{folder} holds no metrics.csv. Train with Lightning's CSVLogger first.")
    rows = list(csv.DictReader(logs[-1].read_text("utf-8").splitlines()))
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for key, label in CURVES.items():
        logged = [row for row in rows if row.get(key)]
        epochs = [int(row["epoch"]) + 1 for row in logged]
        axes.plot(epochs, [float(row[key]) for row in logged], ".-", label=label)
    axes.set_xlabel("epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(folder / "progress.png", dpi=130)
    print(f"Saved {folder / 'progress.png'}")


if __name__ == "__main__":
    main()
