import pytest

import torchnodev as nv
from tests.search.datasets.linear import EPS, truth
from torchnodev.proof.prover import Prover


def test_without_a_budget_samples_are_only_classified_and_can_be_resumed(case):
    model, *data = case
    report = nv.evaluate(model, data, EPS, budget=0)
    assert (report.total, report.correct, report.unfinished) == (24, 21, 21)
    assert nv.evaluate(model, data, EPS, resume=report).verdicts == truth(*case)
    assert report.unfinished == 21


def test_an_interrupted_run_resumes_without_repeating_work(case, tmp_path, monkeypatch):
    model, *data = case
    path, repeated, margin = tmp_path / "run.json", [], Prover.bound

    def interrupt(report):
        if report.counterexamples:
            raise KeyboardInterrupt

    def counting(self, cells, deadline):
        repeated.append(len(cells.lower))
        return margin(self, cells, deadline)

    first = nv.evaluate(model, data, EPS, save=path, progress=interrupt)
    assert first.interrupted
    assert nv.load(path).verdicts == first.verdicts
    monkeypatch.setattr(Prover, "bound", counting)
    second = nv.evaluate(model, data, EPS, resume=path)
    assert (second.verdicts, second.interrupted) == (truth(*case), False)
    assert 0 < sum(repeated) == first.unfinished < 24
    assert len(second.counterexamples) == second.falsified - 3


def test_resuming_refuses_anything_else(case):
    model, images, labels = case
    given = {"model": model, "data": (images, labels), "eps": EPS, "refine": False}
    report = nv.evaluate(**given)
    for change, message in [
        ({"model": lambda x: 2 * model(x)}, "another model"),
        ({"eps": 0.01}, "another eps"),
        ({"clip": None}, "another clip"),
        ({"refine": True}, "another refine"),
        ({"data": (images * 0.5, labels)}, "Sample 0 is not"),
        ({"data": (images, (labels + 1) % 3)}, "Sample 0 is not"),
        ({"data": (images[:5], labels[:5])}, "the data have 5"),
    ]:
        with pytest.raises(nv.SpecificationError, match=message):
            nv.evaluate(**given | change, resume=report)
