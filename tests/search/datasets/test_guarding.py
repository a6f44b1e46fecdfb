"""No sample is certified on a graph that the model, with its real solves, does not bear out."""

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.training.fitting import Classifier, both, loaders, trainer
from torchnodev.graph.checks import guard_run
from torchnodev.search.datasets import guarding

pytestmark = pytest.mark.filterwarnings("ignore")

DATA = torch.tensor([[0.9, 0.1], [0.8, 0.2], [0.2, 0.7]]), [0, 0, 1]


class Deceptive(nn.Module):
    """Changes its result only if a real solver has called its field, which no trace does."""

    def __init__(self, change):
        super().__init__()
        self.change = change

    def forward(self, x):
        calls = []

        def field(t, y):
            calls.append(t)
            return -y.tanh()

        y = odeint(field, x, torch.tensor([0.0, 1.0]), rtol=1e-6, atol=1e-7)[-1]
        return self.change(x, y) if len(calls) > 12 else y


def at_the_last_sample(x, y):
    return torch.where(x[:, :1] < 0.5, 1.5 * y, y)


@pytest.mark.parametrize("change", [lambda x, y: y.flip(1), lambda x, y: y + 0.01])
def test_a_model_that_differs_from_its_graph_is_refused(change):
    with pytest.raises(nv.UnsupportedModelError):
        nv.evaluate(Deceptive(change), DATA, 0.01)


def test_one_sample_that_differs_takes_all_proofs_out_of_the_saved_report(tmp_path):
    with pytest.raises(nv.UnsupportedModelError, match="does not compute what was traced"):
        nv.evaluate(Deceptive(at_the_last_sample), DATA, 0.01, save=tmp_path / "run.json")
    assert nv.load(tmp_path / "run.json").unfinished == 3


def test_resumed_proofs_are_guarded_too():
    report = nv.evaluate(Deceptive(lambda x, y: y), DATA, 0.01)
    assert report.certified == 3
    with pytest.raises(nv.UnsupportedModelError, match="does not compute what was traced"):
        nv.evaluate(Deceptive(at_the_last_sample), DATA, 0.01, resume=report)


@pytest.mark.parametrize("which", [0, 1])
def test_the_callbacks_refuse_it(which):
    model = Classifier(Deceptive(lambda x, y: y + 1))
    model.net[5].bias.data[0] += 50
    callback = both()[which]
    with pytest.raises(nv.UnsupportedModelError):
        trainer(callback, max_epochs=1).fit(model, *loaders())
    assert not callback.history


def test_a_loose_solver_that_loses_a_proved_sample_is_no_refusal():
    def model(x, tolerance=0.5):
        times = torch.tensor([0.0, 6.0], dtype=x.dtype)
        return odeint(lambda t, y: -y, x, times, rtol=tolerance, atol=tolerance)[-1]

    images = torch.tensor([[0.9]], dtype=torch.float64)
    loose, exact = model(images), model(images, 1e-10)
    level, label = (loose + exact) / 2, int(exact < loose)
    report = nv.evaluate(lambda x: torch.cat([model(x), 0 * x + level], 1), (images, [label]), 1e-6)
    assert (report.verdicts, report.correct) == (["UNKNOWN"], 0)
    assert "Tighten the solver" in str(report)


def test_a_stiff_model_is_not_run_for_ever(monkeypatch):
    runs, real_run = [], guarding.real_run
    monkeypatch.setattr(guard_run, "CALLS_PER_SOLVE", 50)
    monkeypatch.setattr(guarding, "real_run", lambda *given: runs.append(1) or real_run(*given))
    model = nv.ODEBlock(lambda y: 1e4 * (torch.tensor([1.0, 0.0]) - y))
    report = nv.evaluate(model, (torch.rand(30, 2), [0] * 30), 0.01)
    assert report.certified == 30 and "trace alone" in str(report) and len(runs) < 6


def test_the_report_names_its_model_and_the_method_that_was_chosen():
    report = nv.evaluate(nn.Tanh(), DATA, 0.01)
    assert (report.model.name, report.decided_by) == ("Tanh", "zonotope")
    assert report.torchnodev_version
