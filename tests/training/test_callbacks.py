import pickle

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import torchnodev as nv
from tests.training.fitting import BOX, Classifier, blobs, both, loaders, trainer

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("validates", [True, False])
def test_training_gives_the_same_weights_bit_for_bit(validates):
    states = []
    for callbacks in ((), (nv.RobustnessCallback(0.2, refine=True), both()[1])):
        torch.manual_seed(0)
        model = Classifier()
        trainer(*callbacks).fit(model, *loaders()[: 1 + validates])
        states.append([*model.state_dict().values(), torch.get_rng_state()])
    assert all(map(torch.equal, *states))
    assert [len(callback.history) for callback in callbacks] == [3, 3]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_metrics_are_of_the_current_weights_in_every_loop(precision, tmp_path):
    model, callbacks = Classifier(), both()
    run = trainer(*callbacks, precision=precision, logger=CSVLogger(tmp_path))
    run.fit(model, *loaders())
    expected = nv.evaluate(model, blobs()[:30], 0.1, refine=False)
    assert callbacks[0].report.verdicts == expected.verdicts and expected.certified > 0
    assert run.callback_metrics["certified_accuracy"] == pytest.approx(expected.certified / 30)
    assert callbacks[1].result.fingerprint == nv.verify(model, BOX, nv.Label(0)).fingerprint
    assert "safety_margin" in next(tmp_path.rglob("metrics.csv")).read_text()
    model.net[5].bias.data[1] += 100
    for loop in (run.validate, run.test):
        (metrics,) = loop(model, loaders()[1], verbose=False)
        assert metrics["certified_accuracy"] == 0.5 and metrics["safety_margin"] < 0
        assert metrics["verified_fraction"] == 0


def test_it_stops_once_proved():
    callback = nv.SafetyCallback(BOX, nv.Label(0), stop_when_proved=True, module="net")
    run = trainer(callback, max_epochs=50)
    run.fit(Classifier(), *loaders())
    assert callback.result and run.current_epoch < 10


@pytest.mark.parametrize("limit", [{"min_epochs": 3}, {"min_steps": 15}])
def test_a_proof_that_is_lost_before_the_least_duration_does_not_stop_it(limit):
    class ProvedInTwoEpochs(L.Callback):
        def on_validation_start(self, run, model):
            model.net[5].bias.data[0] = 100 if run.current_epoch in (0, 4) else -100

    callback = nv.SafetyCallback(BOX, nv.Label(0), stop_when_proved=True)
    run = trainer(ProvedInTwoEpochs(), callback, max_epochs=9, **limit)
    run.fit(Classifier(), *loaders())
    assert callback.result and run.current_epoch == 5


def test_no_bound_does_not_trip_early_stopping():
    run = trainer(EarlyStopping("safety_margin", mode="max", patience=9), both(budget=0)[1])
    run.fit(Classifier(), *loaders())
    assert run.current_epoch == 3 and run.callback_metrics["safety_margin"] < 0


@pytest.mark.parametrize(
    ("validates", "options", "steps"),
    [
        (False, {"max_steps": 8}, [5, 8]),
        (True, {"max_steps": 8}, [5, 8]),
        (True, {"max_epochs": 5, "check_val_every_n_epoch": 2}, [10, 20, 25]),
        (True, {"max_epochs": 1, "val_check_interval": 2}, [2, 4, 5]),
    ],
)
def test_no_due_epoch_is_missed_nor_the_last_weights(validates, options, steps):
    callbacks = both(every_n_epochs=3)
    run = trainer(*callbacks, **options)
    run.fit(Classifier(), *loaders()[: 1 + validates])
    for callback in callbacks:
        assert [entry["step"] for entry in callback.history] == steps
    last = callbacks[1].history[-1]["safety_margin"]
    assert run.callback_metrics["safety_margin"] == pytest.approx(last)


def test_a_callback_starts_afresh_in_a_new_run_and_its_trainer_pickles():
    callback = both(every_n_epochs=5)[1]
    for epochs in (1, 2):
        run = trainer(callback, max_epochs=epochs)
        run.fit(Classifier(), *loaders())
    assert [entry["epoch"] for entry in callback.history] == [0, 1]
    assert pickle.loads(pickle.dumps(run)).callbacks[0].history == callback.history


def test_unusual_batches_and_two_callbacks():
    def as_dict(samples):
        return dict(zip("xy", torch.utils.data.default_collate(samples), strict=True))

    options = {"unpack": lambda batch: (batch["x"], batch["y"]), "module": lambda m: m.net}
    run = trainer(*(nv.RobustnessCallback(e, name=f"at{e}", **options) for e in (0, 1)))
    run.fit(Classifier(), *loaders(collate_fn=as_dict))
    metrics = run.callback_metrics
    assert metrics["at0_certified_accuracy"] > metrics["at1_certified_accuracy"]
    with pytest.raises(nv.SpecificationError, match="unpack="):
        trainer(nv.RobustnessCallback(0.1)).fit(Classifier(), *loaders(collate_fn=as_dict))


class Rounded(nn.Module):
    def forward(self, x):
        return x.round()


@pytest.mark.parametrize("which", [0, 1])
def test_an_unverifiable_model_is_reported_before_the_first_epoch(which):
    class Unreached(L.Callback):
        def on_train_epoch_start(self, *_):
            pytest.fail("the epoch began")

    with pytest.raises(nv.UnsupportedModelError, match="round"):
        trainer(Unreached(), both()[which], num_sanity_val_steps=0).fit(
            Classifier(Rounded()), *loaders()
        )
    with pytest.raises(nv.SpecificationError, match="children are 'net'"):
        trainer(both(module="nett")[which]).fit(Classifier(), *loaders())


def test_a_spent_budget_certifies_nothing():
    run = trainer(*both(budget=0), max_epochs=1)
    run.fit(Classifier(), *loaders())
    assert (
        run.callback_metrics["certified_accuracy"] == run.callback_metrics["verified_fraction"] == 0
    )


def test_it_verifies_a_function_and_saves_its_result(tmp_path):
    property = nv.Eventually(nv.Satisfies(lambda y: 1e3 - y.square().sum(1)))
    callback = nv.SafetyCallback(BOX, property, module=lambda _: nv.ODEBlock(torch.neg))
    trainer(callback, max_epochs=1).fit(Classifier(), *loaders())
    callback.result.save(tmp_path / "result.json")
    assert nv.load(tmp_path / "result.json")
