# ruff: noqa: NPY002
import random
import re
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds, Goal, escalate
from torchnodev.deadline import OutOfTime
from torchnodev.search.attack.replay import Counterexample
from torchnodev.search.datasets import certifier, dataset
from torchnodev.search.datasets.perturbation import Perturbation
from torchnodev.search.problem import Problem
from torchnodev.search.sample import Decision

EPS = 0.06


@pytest.fixture
def case():
    """A linear classifier, and 24 samples of which the first three are misclassified."""
    model = nn.Sequential(nn.Flatten(), nn.Dropout(), nn.Linear(8, 3, bias=False))
    images = torch.rand(24, 2, 2, 2)
    images[:, 0, 0, 0] = images[:, 0, 0, 0].round()
    with torch.no_grad():
        model[2].weight -= model[2].weight.mean(1, keepdim=True)
        labels = model[2](images.flatten(1)).argmax(1)
    labels[:3] = (labels[:3] + 1) % 3
    return model, images, labels


def truth(model, images, labels, radius=EPS, clip=(0, 1)):
    """A linear margin is least at a corner."""
    weight = model[2].weight.detach().double()
    rows = weight[labels][:, None] - weight
    ends = [(images.double() + r).clamp(*clip).flatten(1)[:, None] for r in (-radius, radius)]
    least = torch.minimum(*(rows * end for end in ends)).sum(2).scatter(1, labels[:, None], 1)
    return ["SAFE" if margin > 0 else "FALSIFIED" for margin in least.amin(1)]


def test_verdicts_are_exact_for_a_linear_model_and_counterexamples_are_real(case):
    model, images, labels = case
    report = nv.evaluate(model, (images, labels), EPS, max_counterexamples=4)
    assert report.verdicts == truth(*case)
    assert (report.total, report.correct, report.unknown) == (24, 21, 0)
    assert (report.guarantee, model.training) == ("proved", True)
    fallen = [i for i, verdict in enumerate(report.verdicts) if verdict == "FALSIFIED"]
    assert report.certified > 3
    assert [example.sample for example in report.counterexamples] == fallen[3:7]
    for sample, image, witness, prediction in report.counterexamples:
        assert torch.equal(image, images[sample])
        assert (witness.double() - image).abs().max() <= EPS
        assert torch.equal(witness, witness.clamp(0, 1))
        assert model.eval()(witness[None]).argmax() == prediction != labels[sample]


@pytest.mark.parametrize(
    "form",
    [
        TensorDataset,
        lambda x, y: DataLoader(TensorDataset(x, y), batch_size=5),
        lambda x, y: zip(x.split(7), y.split(7), strict=True),
        lambda x, y: list(zip(x.split(12), y.split(12), strict=True)),
        lambda x, y: list(zip(x, y.tolist(), strict=True)),
        lambda x, y: (x.double().numpy(), y.tolist()),
    ],
)
def test_every_form_of_data_gives_the_same(case, form, monkeypatch):
    monkeypatch.setattr(dataset, "_CHUNK_SAMPLES", 10)
    model, images, labels = case
    report = nv.evaluate(model, form(images, labels), EPS, refine=False)
    expected = [v.replace("FALSIFIED", "UNKNOWN") for v in truth(*case)[3:]]
    assert report.verdicts == ["FALSIFIED"] * 3 + expected


def test_data_are_streamed_and_the_random_state_is_kept(case, monkeypatch):
    monkeypatch.setattr(dataset, "_CHUNK_SAMPLES", 4)
    read, ahead = [], []

    def batches():
        for batch in DataLoader(TensorDataset(*case[1:]), shuffle=True):
            read.append(random.random() + np.random.rand())
            yield batch

    def note(report):
        ahead.append(len(read) - report.total + report.unfinished)

    before = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2]
    assert nv.evaluate(case[0], batches(), EPS, refine=False, progress=note).total == 24
    assert before == (torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2])
    assert max(ahead) <= 4


def test_mask_and_clip(case):
    model, images, labels = case
    mask = torch.tensor([[True, False], [False, False]])
    clip = torch.tensor([0, -1.0]).view(2, 1, 1), torch.tensor([1, 2.0]).view(2, 1, 1)
    for given, meant in [(([0, -1], [1, 2]), clip), (None, (-9, 9))]:
        report = nv.evaluate(model, (images, labels), 0.3, mask=mask, clip=given)
        assert report.verdicts == truth(*case, 0.3 * mask, meant)


def test_the_ball_is_rounded_outwards_for_proofs_and_inwards_for_counterexamples():
    centre = torch.rand(1, 50, dtype=torch.float64) + 1
    perturbation = Perturbation(0.1, None, None, centre.shape[1:], centre.device)
    ball = perturbation.ball(centre)
    for middle, lower, upper in torch.cat([centre, *ball]).T.tolist():
        assert lower <= Fraction(middle) - Fraction(0.1) < Fraction(middle) + Fraction(0.1) <= upper
    for dtype in (torch.float64, torch.float32):
        inside = perturbation.nearest(centre[0], ball.upper[0].to(dtype))
        for middle, value in zip(centre[0].tolist(), inside.tolist(), strict=True):
            assert 0.0999 < Fraction(value) - Fraction(middle) <= 0.1


def test_a_float64_model_is_falsified_at_a_corner():
    report = nv.evaluate(lambda x: x, (torch.tensor([[0.55, 0.45]]), [0]), 0.1)
    assert report.verdicts == ["FALSIFIED"]


def test_a_tie_is_wrong_and_a_model_may_take_only_one_sample():
    data = torch.tensor([[0.5, 0.5], [0.9, 0.1], [0.2, 0.7]]), [0, 0, 0]
    report = nv.evaluate(lambda x: x.view(1, 2).softmax(1), data, 0)
    assert (report.verdicts, report.correct) == (["FALSIFIED", "SAFE", "FALSIFIED"], 1)


@pytest.mark.parametrize("point", [[0.6, 0.4], [0.7, 0.9]], ids=["right", "outside"])
def test_a_false_counterexample_is_unknown(monkeypatch, point):
    found = Counterexample(torch.tensor(point), torch.zeros(2), -1.0, None, None)
    monkeypatch.setattr(certifier, "refine_sample", lambda *_: Decision(-1.0, found))
    report = nv.evaluate(lambda x: x, (torch.tensor([[0.6, 0.4]]), [0]), 0.2)
    assert (report.verdicts, report.counterexamples) == (["UNKNOWN"], ())


@pytest.mark.parametrize("error", [OutOfTime, ZeroDivisionError])
def test_one_slow_or_failing_sample_costs_no_other(case, monkeypatch, error):
    model, images, labels = case
    expected = nv.evaluate(model, (images, labels), EPS, refine=False).verdicts
    bad, margin = expected.index("SAFE"), Problem.margin

    def failing(self, cells, deadline):
        image = images[bad].flatten()
        if ((cells.lower <= image) & (image <= cells.upper)).all(1).any():
            raise error
        return margin(self, cells, deadline)

    monkeypatch.setattr(Problem, "margin", failing)
    report = nv.evaluate(model, (images, labels), EPS, refine=False)
    expected[bad] = "UNKNOWN"
    assert (report.verdicts, report.correct) == (expected, 21)
    assert ("1 timeout" if error is OutOfTime else "ZeroDivisionError") in str(report)


def test_a_cheap_stage_counts_when_the_next_runs_out_of_time():
    def slow(cells):
        raise OutOfTime

    cells = Box(*torch.tensor([[[1.0], [-1.0]], [[2.0], [2.0]]], dtype=torch.float64))
    bounds = escalate([Bounds, slow], cells, Goal(1, lambda values: values[:, 0]))
    assert bounds.box.lower.tolist() == [[1], [-1]]


def test_without_a_budget_samples_are_only_classified_and_can_be_resumed(case):
    model, *data = case
    report = nv.evaluate(model, data, EPS, budget=0)
    assert (report.total, report.correct, report.unfinished) == (24, 21, 21)
    assert nv.evaluate(model, data, EPS, resume=report).verdicts == truth(*case)
    assert report.unfinished == 21


def test_an_interrupted_run_resumes_without_repeating_work(case, tmp_path, monkeypatch):
    model, *data = case
    path, repeated, margin = tmp_path / "run.json", [], Problem.margin

    def interrupt(report):
        if report.counterexamples:
            raise KeyboardInterrupt

    def counting(self, cells, deadline):
        repeated.append(len(cells.lower))
        return margin(self, cells, deadline)

    first = nv.evaluate(model, data, EPS, save=path, progress=interrupt)
    assert first.interrupted
    assert nv.load(path).verdicts == first.verdicts
    monkeypatch.setattr(Problem, "margin", counting)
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


def test_an_executor_gives_the_same_verdicts(case):
    with ThreadPoolExecutor(2) as executor:
        report = nv.evaluate(case[0], case[1:], EPS, executor=executor)
    assert report.verdicts == truth(*case)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: {"data": (x * 2 - 1, y)}, "normalised"),
        (lambda x, y: {"data": (x.byte(), y)}, "uint8"),
        (lambda x, y: {"data": [(Image.new("L", (2, 2)), 0)]}, "ToTensor"),
        (lambda x, y: {"data": (x * torch.nan, y)}, "NaN"),
        (lambda x, y: {"data": (x, y + 3)}, "3 outputs"),
        (lambda x, y: {"data": (x, y - 3)}, "index of a class"),
        (lambda x, y: {"data": (x, y + 0.5)}, "index of a class"),
        (lambda x, y: {"data": (x, ["cat"] * 24)}, "index of a class"),
        (lambda x, y: {"data": (x, torch.eye(3)[y])}, "one class index"),
        (lambda x, y: {"data": (x[:0], y[:0])}, "empty"),
        (lambda x, y: {"data": x}, "pair"),
        (lambda x, y: {"data": [(x[0], 0), (x[1, :1], 0)]}, "one shape"),
        (lambda x, y: {"eps": -1}, "eps must"),
        (lambda x, y: {"clip": (1, 0)}, "Swap"),
        (lambda x, y: {"mask": torch.ones(5)}, "mask has the shape"),
        (lambda x, y: {"mask": x[0]}, "mask must"),
        (lambda x, y: {"model": lambda x: x.sum()}, "each class"),
    ],
)
def test_refusals(case, change, message):
    model, *data = case
    with pytest.raises(nv.SpecificationError, match=message):
        nv.evaluate(**{"model": model, "data": data, "eps": EPS} | change(*data))


def test_the_example_in_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docs = (Path(__file__).parents[2] / "docs" / "classifiers.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", docs, re.S)[1], {})
    assert nv.load("report.json").correct == 20
