import math
from contextlib import contextmanager

import pytest
import torch
from torch import nn

import torchnodev as nv
from torchnodev.proof.prover import Prover
from torchnodev.search.verifier import Verifier

BOX, ANYTHING = nv.Interval.around([1.0, 0.5], 0.01), nv.Inside(-9, 9)
DATA = torch.tensor([[0.9, 0.1], [0.8, 0.1], [0.1, 0.9]]), torch.tensor([0, 1, 1])


@pytest.fixture
def slow(monkeypatch):
    """A model whose trace takes 100 s, inside the context that comes with it."""
    seconds = [0.0]

    @contextmanager
    def late():
        with monkeypatch.context() as patch:
            patch.setattr("torchnodev.deadline.time", Time)
            yield

    class Time:
        @staticmethod
        def monotonic():
            """Each look at the clock takes a second."""
            seconds[0] += 1
            return seconds[0]

    def model(x):
        for _ in range(100):
            x = x * 0.999
        return x

    return model, late


def test_verify_stops_in_the_trace_and_resumes(slow, tmp_path):
    model, late = slow
    with late():
        result = nv.verify(model, BOX, ANYTHING, timeout=20)
    assert result.verdict == "UNKNOWN" and "20 s" in result.reason and "traced" in result.reason
    result.save(tmp_path / "result.json")
    assert nv.verify(model, BOX, ANYTHING, resume=tmp_path / "result.json")


def test_a_resumed_search_that_stops_in_the_trace_keeps_its_cells(slow):
    model, late = slow

    def hard(x):
        return model(x).sin() - x.sin()

    problem = hard, nv.Interval([0.0], [1.0]), nv.Inside(upper=0.01)
    earlier = nv.verify(*problem, method="interval", max_iterations=5)
    with late():
        result = nv.verify(*problem, timeout=20, resume=earlier)
        with pytest.raises(nv.SpecificationError, match="another property"):
            nv.verify(*problem[:2], ANYTHING, timeout=20, resume=earlier)
    assert "traced" in result.reason and len(result.cells) == len(earlier.cells) > 0


def test_a_model_that_catches_the_timeout_is_not_taken_at_its_word(slow):
    model, late = slow

    def catching(x):
        try:
            return model(x) + 100
        except Exception:
            return x

    with late():
        assert "traced" in nv.verify(catching, BOX, ANYTHING, timeout=20).reason


@pytest.mark.parametrize("shape", [(2,), (3, 2)])
def test_reach_gives_infinite_bounds_in_the_shape_of_the_output(slow, shape):
    model, late = slow
    layer, box = nn.Linear(2, 4), nv.Interval.around(torch.ones(shape), 0.1)
    with late(), pytest.warns(UserWarning, match="still being traced"):
        bounds = nv.reach(lambda x: layer(model(x)).flatten(1), box, timeout=20)
    assert bounds.shape == (*shape[:-1], 4) and (bounds.upper == math.inf).all()


def test_evaluate_only_classifies_and_resumes(slow, tmp_path):
    (model, late), path = slow, tmp_path / "report.json"
    with late():
        report = nv.evaluate(model, DATA, 0.01, budget=20, save=path)
    assert (report.total, report.correct, report.falsified, report.unfinished) == (3, 2, 1, 2)
    assert "traced" in report.warnings[0]
    report = nv.evaluate(model, DATA, 0.01, resume=path)
    assert report.certified == 2 and not report.warnings
    with late():
        assert nv.evaluate(model, DATA, 0.01, budget=20, resume=report).certified == 2


@pytest.mark.parametrize(("needed", "outcome"), [(1e9, "1 timeout"), (0, "1 undecided")])
def test_branching_that_gives_up_for_lack_of_time_is_a_timeout(needed, outcome, monkeypatch):
    def branch(self, known, place, deadline):
        deadline.leaves(needed)
        return known._replace(lower=-torch.ones_like(known.lower))

    monkeypatch.setattr(Prover, "branch", branch)
    monkeypatch.setattr(Verifier, "attack_rows", lambda *arguments, **options: None)
    data = torch.eye(100)[:1], torch.tensor([0])
    assert outcome in str(nv.evaluate(torch.relu, data, 0.9, timeout=1000))
