"""Only a model with one row of scores for each sample, on its own, is evaluated."""

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv

DATA = torch.tensor([[0.9, 0.1], [0.2, 0.7], [0.4, 0.6]]), [0, 1, 0]
VERDICTS = ["SAFE", "SAFE", "FALSIFIED"]


def path(x, times=3, field=lambda t, y: -y):
    return odeint(field, x, torch.linspace(0, 1, times))


@pytest.mark.parametrize(
    "model",
    [
        path,
        lambda x: (path(x),),
        lambda x: path(x[:, :1]),
        lambda x: path(x[:, :1], 2).squeeze(),
        lambda x: path(x[:, 0], 3).squeeze(1),
        lambda x: (torch.linspace(0, 1, 3), path(x)),
        lambda x: (x, x.square().sum()),
        lambda x: [x[:, :1], x[:, 1:].exp()],
        lambda x: x.T,
        lambda x: (x[:, None] + x).squeeze(0),
    ],
)
def test_other_outputs_are_refused(model):
    with pytest.raises(nv.SpecificationError, match=r"\(samples, classes\)"):
        nv.evaluate(model, DATA, 0.01)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (x,),
        lambda x: x[..., None, None],
        lambda x: x.squeeze(),
        lambda x: x.flatten(),
        lambda x: path(x)[-1:],
        lambda x: path(x)[-1].log_softmax(1),
        lambda x: x.view(1, 2),
        lambda x: torch.cat([row - row.mean(0) + row for row in x.split(1)]),
    ],
)
def test_a_row_of_scores_may_have_any_form(model):
    report = nv.evaluate(model, DATA, 0.01)
    assert (report.verdicts, report.warnings) == (VERDICTS, ())


@pytest.mark.parametrize("model", [lambda x: x[0], lambda x: x.mean(0)])
def test_a_model_of_one_sample_is_said_to_be_so(model):
    report = nv.evaluate(model, DATA, 0.01)
    assert report.verdicts == VERDICTS and "sample alone" in str(report)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: x + 1e-9 * x.sum(0),
        lambda x: x + (x.sum(0) - 50).relu(),
        lambda x: x.flip(0),
        lambda x: [x.flip(0)],
        lambda x: x.cumsum(0),
        lambda x: x * x.softmax(0),
        lambda x: x + torch.arange(len(x))[:, None] * torch.tensor([0.0, 1.0]),
        lambda x: x + torch.tensor([0.0, len(x) - 1]),
        lambda x: path(x, field=lambda t, y: y.mean(0) - y)[-1],
    ],
)
def test_samples_that_depend_on_their_batch_are_refused(model):
    with pytest.raises(nv.UnsupportedModelError, match="depend on the batch"):
        nv.evaluate(model, DATA, 0.01)


def test_batch_statistics_are_refused_and_running_ones_are_not():
    def model(running):
        norm = nn.BatchNorm1d(1, track_running_stats=running)
        return nn.Sequential(nn.Unflatten(1, (1, 2)), norm, nn.Flatten())

    assert nv.evaluate(model(True), DATA, 0.01).verdicts == VERDICTS
    with pytest.raises(nv.UnsupportedModelError):
        nv.evaluate(model(False), DATA, 0.01)
