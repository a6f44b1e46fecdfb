"""A result stands beside a checkpoint only if it is of that checkpoint's weights."""

import pytest
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging

import torchnodev as nv
from tests.training.fitting import BOX, Classifier, both, loaders, trainer

pytestmark = pytest.mark.filterwarnings("ignore")


def test_results_stand_beside_their_checkpoints_and_the_state_resumes(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="safety_margin", mode="max", save_last=True)
    stopper = EarlyStopping("certified_accuracy", mode="max", patience=9)
    trainer(saver, stopper, *both()).fit(Classifier(), *loaders())
    checkpoints = sorted(tmp_path.glob("*.ckpt"))
    assert len(checkpoints) == 2 and len(list(tmp_path.glob("*.json"))) == 4
    for path in checkpoints:
        nv.load_weights(model := Classifier(), path)
        again = nv.verify(model, BOX, nv.Label(0))
        assert nv.load(path.with_suffix(".safety.json")).fingerprint == again.fingerprint
        assert nv.load(path.with_suffix(".robustness.json")).total == 30
    callbacks = both(every_n_epochs=5)
    run = trainer(EarlyStopping("safety_margin", mode="max", patience=9), *callbacks, max_epochs=7)
    run.fit(Classifier(), *loaders(), ckpt_path=tmp_path / "last.ckpt")
    assert [entry["epoch"] for entry in callbacks[1].history][-2:] == [4, 6]
    assert callbacks[1].history[0]["epoch"] == 0


def test_a_checkpoint_of_later_weights_has_no_result(tmp_path):
    model, run = Classifier(), trainer(*both(), max_epochs=1)
    run.fit(model, *loaders())
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert (tmp_path / "a.safety.json").exists()
    model.net[0].bias.data += 1
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert not list(tmp_path.glob("*.json"))


def test_a_checkpoint_of_averaged_weights_has_no_result_of_the_live_ones(tmp_path):
    callbacks = WeightAveraging(), ModelCheckpoint(tmp_path), *both()
    trainer(*callbacks, max_epochs=1).fit(Classifier(), loaders()[0])
    assert [path.suffix for path in tmp_path.iterdir()] == [".ckpt"]
