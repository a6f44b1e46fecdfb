"""Balls of other norms, regression and several inputs, on models whose answers are known."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchnodev as nv
from tests.search.test_norm_balls import DUAL, is_in_ball


def verdicts(margins):
    assert margins.abs().min() > 1e-3 and margins.min() < 0 < margins.max()
    return ["SAFE" if margin > 0 else "FALSIFIED" for margin in margins]


@pytest.mark.parametrize(("norm", "eps"), [(1, 1.5), (2, 0.3)])
@pytest.mark.parametrize("size", [5, 80])
def test_a_linear_classifier_is_decided_in_each_norm(size, norm, eps, tmp_path):
    torch.manual_seed(1)
    model, images = nn.Linear(size, 2), torch.randn(12, size)
    lead, rows = model(images).diff()[:, 0], model.weight.diff(dim=0)
    eps = eps if size == 5 else 2 * eps
    data = images, (lead > 0).long()
    report = nv.evaluate(model, data, eps, norm=norm, clip=None, save=tmp_path / "report.json")
    assert report.verdicts == verdicts(lead.abs() - eps * rows.norm(DUAL[norm]))
    assert all(is_in_ball(e.witness, e.image, eps, norm) for e in report.counterexamples)
    assert f"in L{norm}" in str(nv.load(tmp_path / "report.json"))
    with pytest.raises(nv.SpecificationError, match="another norm"):
        nv.evaluate(model, data, eps, clip=None, resume=report)


def test_a_ball_is_cut_to_clip_and_to_the_mask():
    """Class 1 gains from the first entry, which can rise by 0.1, and from the second."""
    data = torch.tensor([[0.9, 0.0, 0.0]]), [0]

    def verdict(threshold):
        def model(x):
            return torch.stack([0 * x[:, 0] + threshold, x.sum(1)], 1)

        return nv.evaluate(model, data, 0.5, norm=2, mask=[1, 1, 0]).verdicts[0]

    highest = 1 + math.sqrt(0.25 - 0.01)
    assert (verdict(highest + 1e-3), verdict(highest - 1e-3)) == ("SAFE", "FALSIFIED")


@pytest.mark.parametrize("form", ["pair", "loader", "time first"])
@pytest.mark.parametrize("norm", [2, math.inf])
def test_a_linear_regressor_is_decided(norm, form, tmp_path):
    torch.manual_seed(0)
    layer, inputs = nn.Linear(4, 3), torch.rand(9, 4)
    errors = 0.08 * torch.randn(9, 3).double()
    data = inputs, (layer(inputs).double() + errors).detach()
    model = (lambda x: layer(x).T[..., None]) if form == "time first" else layer
    given = DataLoader(TensorDataset(*data), 4) if form == "loader" else data
    report = nv.evaluate(model, given, 0.05, norm=norm, tolerance=0.15, clip=None)
    worst = errors.abs() + 0.05 * layer.weight.norm(DUAL[norm], 1)
    assert report.verdicts == verdicts(0.15 - worst.amax(1))
    assert report.correct == (errors.abs().amax(1) <= 0.15).sum()
    for example in report.counterexamples:
        assert (layer(example.witness) - data[1][example.sample]).abs().max() > 0.15
    report.save(tmp_path / "report.json")
    assert str(nv.load(tmp_path / "report.json")) == str(report)


def test_a_regression_resumes_only_with_its_tolerance_and_targets():
    inputs = torch.tensor([[0.25], [0.5]])
    report = nv.evaluate(lambda x: x, (inputs, [0.25, 0.75]), 0.01, tolerance=0.125)
    assert "1 off target" in str(report)

    def resumed(targets, **options):
        return nv.evaluate(lambda x: x, (inputs, targets), 0.01, resume=report, **options)

    assert resumed([0.25, 0.75], tolerance=0.125).verdicts == ["SAFE", "FALSIFIED"]
    with pytest.raises(nv.SpecificationError, match="another tolerance"):
        resumed([0.25, 0.75], tolerance=0.001)
    with pytest.raises(nv.SpecificationError, match="Sample 0 is not"):
        resumed([0.5, 0.75], tolerance=0.125)


@pytest.mark.parametrize(
    ("model", "targets", "message"),
    [
        (lambda x: x, torch.zeros(2, 4), "one target for each entry"),
        (lambda x: x, torch.zeros(3, 3), "one target for each"),
        (lambda x: x, torch.full((2, 3), math.nan), "NaN"),
        (lambda x: (x, x), torch.zeros(2, 6), "predictions alone"),
        (lambda x: x - x.mean(0), torch.zeros(2, 3), "depend on the batch"),
    ],
)
def test_a_bad_regression_is_refused(model, targets, message):
    with pytest.raises(nv.TorchNODEVError, match=message):
        nv.evaluate(model, (torch.rand(2, 3), targets), 0.1, tolerance=0.1)


class Switched(nn.Module):
    def __init__(self, gains=(1.0, 5.0)):
        super().__init__()
        self.gains = list(gains)

    def forward(self, x, mode, u):
        return x + torch.tensor(self.gains)[mode, None] * u


def test_several_inputs_vary_or_are_held(tmp_path):
    inputs = torch.full((4, 1), 0.5), torch.tensor([0, 1, 1, 0]), torch.full((4, 1), 0.5)
    data = TensorDataset(*inputs, Switched()(*inputs))
    with ThreadPoolExecutor(1) as executor:
        report = nv.evaluate(Switched(), data, 0.1, tolerance=0.3, executor=executor)
    assert report.verdicts == ["SAFE", "FALSIFIED", "FALSIFIED", "SAFE"]
    report.save(tmp_path / "report.json")
    loaded = nv.load(tmp_path / "report.json")
    loaded.plot_counterexamples(tmp_path / "found.png")
    witness = loaded.counterexamples[0].witness
    assert abs(Switched()(*(part[None] for part in witness)) - 3) > 0.3

    assert nv.evaluate(Switched(), data, 0.1, tolerance=0.3, resume=loaded).certified == 2
    nested = inputs, data.tensors[-1]
    held = nv.evaluate(Switched(), nested, 0.1, tolerance=0.3, mask=(True, False, False))
    assert held.certified == 4


def test_a_resumed_proof_is_of_the_graph_for_its_own_held_inputs():
    def model_with(gain):
        return lambda x, mode: x * (gain if mode[0] else 1.0)

    data = (torch.zeros(2, 1), torch.tensor([0, 1])), torch.zeros(2)
    report = nv.evaluate(model_with(1.0), data, 0.1, tolerance=0.2)
    assert report.certified == 2
    with pytest.raises(nv.SpecificationError, match="another model"):
        nv.evaluate(model_with(3.0), data, 0.1, tolerance=0.2, resume=report)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.uint32, np.uint64])
def test_labels_may_be_any_integers(dtype):
    images, labels = torch.tensor([[0.9, 0.1], [0.1, 0.9]]), np.array([0, 1], dtype)
    for data in [(images, torch.from_numpy(labels)), list(zip(images, labels, strict=True))]:
        assert nv.evaluate(nn.Identity(), data, 0.01).certified == 2
