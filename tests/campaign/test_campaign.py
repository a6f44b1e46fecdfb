"""Models written in random ways are enclosed or refused by the tracer alone, and left as found.

For more models, set TORCHNODEV_CAMPAIGN to their number, and show the counts with -s. With
TORCHNODEV_CAMPAIGN_GUARD=1, each model that the tracer accepts also goes through the last guard.
"""

import os
from collections import Counter

import pytest

pytest.importorskip("torchdyn")
pytest.importorskip("torchode")

from tests.campaign.trial import FAULTS, trial, written
from torchnodev.graph.checks import repetition

MODELS = int(os.environ.get("TORCHNODEV_CAMPAIGN", 60))
WITH_GUARD = os.environ.get("TORCHNODEV_CAMPAIGN_GUARD") == "1"


def test_every_model_is_enclosed_or_refused_and_unchanged():
    trials = [trial(seed, WITH_GUARD) for seed in range(MODELS)]
    counts = Counter(outcome for outcome, _ in trials)
    print(dict(counts))
    for cause, count in Counter(cause for kind, cause in trials if kind == "refused").most_common():
        print(count, cause)
    wrong = {
        seed: (*result, written(seed)[1].choices)
        for seed, result in enumerate(trials)
        if result.outcome in (*FAULTS, "refused by the guard")
    }
    assert not wrong
    assert counts["enclosed"] > MODELS / 2


def test_it_notices_a_tracer_that_overlooks_a_state(monkeypatch):
    monkeypatch.setattr(repetition, "require_same_graph_at_every_call", lambda *arguments: None)
    seeds = (seed for seed in range(2000) if "its_first_argument" in written(seed)[1].choices)
    assert any(trial(seed).outcome == "escaped" for seed in seeds)
