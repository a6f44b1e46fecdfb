"""A callback's finding is about the weights that the model has now, or there is none."""

import copy

import pytest
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    StochasticWeightAveraging,
    WeightAveraging,
)

import torchnodev as nv
from tests.training.fitting import BOX, Classifier, blobs, both, loaders, trainer

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("validates", [False, True])
@pytest.mark.parametrize(
    "averaging",
    [WeightAveraging, EMAWeightAveraging, lambda: StochasticWeightAveraging(0.05, 1, device=None)],
)
def test_after_averaging_the_findings_are_of_the_final_weights(averaging, validates):
    model, (robustness, safety) = Classifier(), both()
    run = trainer(robustness, safety, averaging(), max_epochs=2)
    run.fit(model, *loaders()[: 1 + validates])
    now = nv.verify(model, BOX, nv.Label(0))
    assert safety.result.fingerprint == now.fingerprint
    assert run.callback_metrics["safety_margin"] == pytest.approx(now.margin)
    assert robustness.report.fingerprint == nv.evaluate(model, blobs(2), 0.1).fingerprint


def train_further(model, path):
    trainer(max_epochs=1).fit(model, loaders()[0])


def load_other_weights(model, path):
    nv.load_weights(model, path)


def update_statistics(model, path):
    model.train()(blobs()[:8][0])


def replace_the_network(model, path):
    model.net = Classifier().net


@pytest.mark.parametrize(
    "change", [train_further, load_other_weights, update_statistics, replace_the_network]
)
def test_findings_go_when_the_weights_change_and_return_with_them(change, tmp_path):
    other = trainer(max_epochs=1)
    other.fit(Classifier(), loaders()[0])
    other.save_checkpoint(tmp_path / "other.ckpt")
    model, (robustness, safety) = Classifier(), both(module="net")
    trainer(robustness, safety, max_epochs=1).fit(model, *loaders())
    findings, state = (robustness.report, safety.result), copy.deepcopy(model.state_dict())
    assert None not in findings
    change(model, tmp_path / "other.ckpt")
    assert (robustness.report, safety.result) == (None, None)
    model.load_state_dict(state)
    assert (robustness.report, safety.result) == findings
