"""For other models, set TORCHNODEV_MODELS to their number, or to a range of seeds such as 500:1000.

Choose a kind with -k layers, -k long or -k wide, and show the counts with -s.
"""

import os
from collections import Counter
from functools import partial

import pytest
import torch

import torchnodev as nv
from tests import random_flows
from tests.bounds.flows.tampering import changed
from tests.random_models import check, weight
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.bounds.zonotope import ZonotopeMethod

# Each kind's check, and the seeds that the suite runs.
KINDS = {
    "layers": (check, range(120)),
    "long": (partial(random_flows.check, random_flows.long_flow), range(14, 20)),
    "wide": (partial(random_flows.check, random_flows.wide_flow), range(3)),
}


def escapes(counts):
    return [key for key in counts if key.startswith("escape")]


@pytest.mark.parametrize("kind", KINDS)
def test_no_point_escapes_a_proved_method(kind):
    check, seeds = KINDS[kind]
    if chosen := os.environ.get("TORCHNODEV_MODELS"):
        seeds = range(*map(int, chosen.split(":")))
    counts = sum(map(check, seeds), Counter())
    print(dict(counts))
    assert not escapes(counts)
    assert counts["finite"] > 3 * (counts["no bound"] + counts["out of time"])


def test_points_escape_from_slightly_narrower_relaxations(monkeypatch):
    relax = ScalarFunction.relax

    def narrower(self, box):
        line = relax(self, box)
        return line._replace(radius=line.radius * 0.9)

    monkeypatch.setattr(ScalarFunction, "relax", narrower)
    assert any(escapes(check(seed)) for seed in range(120))


def test_attacks_escape_from_a_slightly_narrower_bound_on_many_states(monkeypatch):
    def generator(rng):
        matrix, times = weight(40, 40), torch.tensor([0.0, 1.0], dtype=torch.float64)
        return lambda t, x: torch.tanh(x @ matrix), times, nv.Interval.around(weight(40), 1e-3)

    def narrower(bounds):
        lower, upper = box = bounds.box
        return bounds._replace(box=box._replace(upper=upper.lerp(lower, 0.02)))

    assert not escapes(random_flows.check(generator, 0))
    changed(ZonotopeMethod, "bound", narrower)(monkeypatch)
    assert escapes(random_flows.check(generator, 0))
