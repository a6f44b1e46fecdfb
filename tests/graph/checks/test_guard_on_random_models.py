"""For more models, set TORCHNODEV_GUARDED_MODELS to their number, and show the counts with -s."""

import os
import random
from collections import Counter

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests import random_models
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.checks.guard import guard, judge
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.graph.tracer import trace

MODELS = int(os.environ.get("TORCHNODEV_GUARDED_MODELS", 30))


def outcome(seed, dtype):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    chain = random_models.chain(rng, rng.randint(1, 5), flows=True)
    centre = random_models.weight(1, random_models.WIDTH) * rng.choice([0.1, 2, 2, 20])
    box = nv.Interval.around(centre, 10 ** rng.uniform(-6, 0.5)).box()

    def model(x):
        return chain(x.to(dtype))

    try:
        graph = trace(model, box)
    except nv.TorchNODEVError:
        return "not traced"
    try:
        points, outputs, warnings = guard(model, graph, box)
        if not warnings:
            # The tightest bounds there are put every error of the solver in doubt.
            exact = Simulator(graph).outputs(points, 1e-9)
            warnings = judge(model, graph, points, outputs, bounds=Box(exact, exact))
            warnings += judge(model, graph, points, outputs)
    except nv.UnsupportedModelError as error:
        return f"refused, seed {seed}: {error}"
    return "could not run" if warnings else "passed"


@pytest.mark.parametrize("tolerance", [1e-7, 1e-2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_no_random_model_is_refused(monkeypatch, dtype, tolerance):
    def solve(*arguments, **options):
        if "method" not in options:
            options = {"rtol": tolerance, "atol": tolerance / 100}
        return odeint(*arguments, **options)

    weight = random_models.weight
    monkeypatch.setattr(random_models, "weight", lambda *shape: weight(*shape).to(dtype))
    monkeypatch.setattr(random_models, "odeint", solve)
    counts = Counter(outcome(seed, dtype) for seed in range(MODELS))
    print(dict(counts))
    assert not [key for key in counts if key.startswith("refused")]
    assert counts["passed"] > 0.8 * MODELS
