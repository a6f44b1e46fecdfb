from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from PIL import Image

import torchnodev as nv
from tests.search.datasets.linear import EPS, truth
from torchnodev.deadline import OutOfTime
from torchnodev.proof.prover import Prover
from torchnodev.search.attack.replay import Counterexample
from torchnodev.search.datasets import certifier
from torchnodev.search.sample import Decision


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
    monkeypatch.setattr(certifier, "refine_sample", lambda *_, **__: Decision(-1.0, found))
    report = nv.evaluate(lambda x: x, (torch.tensor([[0.6, 0.4]]), [0]), 0.2)
    assert (report.verdicts, report.counterexamples) == (["UNKNOWN"], ())


@pytest.mark.parametrize("error", [OutOfTime, ZeroDivisionError])
def test_one_slow_or_failing_sample_costs_no_other(case, monkeypatch, error):
    model, images, labels = case
    expected = nv.evaluate(model, (images, labels), EPS, refine=False).verdicts
    bad, margin = expected.index("SAFE"), Prover.bound

    def failing(self, cells, deadline):
        image = images[bad].flatten()
        if ((cells.lower <= image) & (image <= cells.upper)).all(1).any():
            raise error
        return margin(self, cells, deadline)

    monkeypatch.setattr(Prover, "bound", failing)
    report = nv.evaluate(model, (images, labels), EPS, refine=False)
    expected[bad] = "UNKNOWN"
    assert (report.verdicts, report.correct) == (expected, 21)
    assert ("1 timeout" if error is OutOfTime else "ZeroDivisionError") in str(report)


@pytest.mark.parametrize("refine", [False, True])
def test_samples_too_slow_to_bound_together_are_each_bounded_alone(monkeypatch, refine):
    margin = Prover.bound

    def slow(self, cells, deadline):
        if len(cells.lower) > 1:
            raise OutOfTime
        return margin(self, cells, deadline)

    monkeypatch.setattr(Prover, "bound", slow)
    # Too many inputs to halve and no ReLU to branch on, so only the bound can prove them.
    data = torch.eye(1, 100).repeat(3, 1), [0, 0, 0]
    assert nv.evaluate(lambda x: x[:, :2].tanh(), data, 0.1, refine=refine).certified == 3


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


def test_mask_and_clip(case):
    model, images, labels = case
    mask = torch.tensor([[True, False], [False, False]])
    clip = torch.tensor([0, -1.0]).view(2, 1, 1), torch.tensor([1, 2.0]).view(2, 1, 1)
    for given, meant in [(([0, -1], [1, 2]), clip), (None, (-9, 9))]:
        report = nv.evaluate(model, (images, labels), 0.3, mask=mask, clip=given)
        assert report.verdicts == truth(*case, 0.3 * mask, meant)
