"""For more models, set TORCHNODEV_MODELS to their number, and show the counts with -s."""

import os
from collections import Counter

import pytest

from tests.random_models import check
from torchnodev.arithmetic.functions import ScalarFunction

MODELS = int(os.environ.get("TORCHNODEV_MODELS", 120))
PARTS = 4


def escapes(counts):
    return [key for key in counts if key.startswith("escape")]


@pytest.mark.parametrize("part", range(PARTS))
def test_no_sampled_point_escapes_a_proved_method(part):
    counts = sum(map(check, range(part, MODELS, PARTS)), Counter())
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
