"""Print what the last guard costs, in forward passes of the model, and whether it refuses any.

With --data it also takes the published classifiers. Exits with 1 if a target is missed.
"""

import argparse
import copy
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from measuring import print_table, references
from mnist_bench import MODELS, Bench, published
from timing import median_seconds
from torch import nn

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.cli.config.problem import load_problem
from torchnodev.graph.checks.guard import guard, judge
from torchnodev.graph.samples import trace_samples

MOST_PASSES = 1.5
LOOSE = 1e-2


def problems(data: Path | None) -> Iterator[tuple[str, nn.Module, nv.Interval]]:
    for name in references():
        model, inputs, _, _ = load_problem(name)
        assert isinstance(model, nn.Module)
        yield name, model, inputs
    if data is not None:
        image = Bench(data, 1).images[:1]
        for name in MODELS:
            yield name, published(data, name), nv.Interval.around(image, 1 / 255, clip=(0, 1))


def variant(model: nn.Module, dtype: torch.dtype, tolerance: float | None) -> nn.Module:
    model = copy.deepcopy(model).to(dtype)
    for part in model.modules() if tolerance else ():
        if isinstance(part, nv.ODEBlock):
            part.odeint_options.update(rtol=tolerance, atol=tolerance)
        elif hasattr(part, "tolerance"):
            vars(part)["tolerance"] = tolerance
    return model


def cost(model: nn.Module, inputs: nv.Interval, bounds: Box, repeats: int) -> float | str:
    """All that `check=True` adds to `reach`, or why the guard did not pass."""
    samples = trace_samples(model, inputs.box())
    graph, cell = samples.graph, samples.cells

    def guarded() -> list[str]:
        points, outputs, messages = guard(model, graph, cell)
        return messages + judge(model, graph, points, outputs, bounds=bounds)

    try:
        if guarded():
            return "could not run"
    except nv.UnsupportedModelError:
        return "refused"
    point = guard(model, graph, cell).points.to(graph.dtype).reshape(graph.input_shape)
    whole, forward = median_seconds(guarded, lambda: model(point), repeats=repeats)
    return whole / forward


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHNODEV_DATA"))
    parser.add_argument("--repeats", type=int, default=15)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    variants = {
        "float64": (torch.float64, None),
        "float32": (torch.float32, None),
        f"float32, tolerance {LOOSE}": (torch.float32, LOOSE),
    }
    rows: list[dict[str, Any]] = []
    for name, model, inputs in problems(arguments.data):
        # The default method takes minutes on an ODE-Net.
        method = "interval" if name in MODELS else "auto"
        found = nv.reach(model, inputs, method=method, check=False)
        bounds = Box(*(end.reshape(1, -1) for end in found.box()))
        models = [variant(model, *way) for way in variants.values()]
        costs = [cost(each, inputs, bounds, arguments.repeats) for each in models]
        texts = [each if isinstance(each, str) else f"{each:.2f}" for each in costs]
        met = all(isinstance(each, float) and each <= MOST_PASSES for each in costs)
        rows.append({"model": name, **dict(zip(variants, texts, strict=True)), "met": met})
        print(rows[-1], file=sys.stderr)
    print_table(f"The guard's CPU time, in forward passes (target {MOST_PASSES})", rows)
    return int(not all(row["met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
