import argparse
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch
from torch import nn

from torchnodev import ODEBlock, SpecificationError, load_weights


@pytest.fixture
def path(tmp_path):
    return tmp_path / "weights"


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
@pytest.mark.parametrize("prefix", ["", "field.", "module.", "model._orig_mod.field."])
def test_prefixes_and_formats(path, save, prefix):
    trained, block = nn.Linear(2, 2), ODEBlock(nn.Linear(2, 2))
    save(trained.state_dict(prefix=prefix), path)
    load_weights(block, path)
    torch.testing.assert_close(block.field.state_dict(), trained.state_dict(), rtol=0, atol=0)


def test_submodules_named_like_wrappers_are_not_mixed_up(path):
    trained, model = (
        nn.ModuleDict({"model": nn.Linear(1, 1), "field": nn.Linear(1, 1)}) for _ in range(2)
    )
    torch.save({"epoch": 3, "state_dict": trained.state_dict(prefix="module.")}, path)
    load_weights(model, path)
    torch.testing.assert_close(model.state_dict(), trained.state_dict(), rtol=0, atol=0)


def test_tied_weights(path):
    trained, model = (nn.Sequential(*[nn.Linear(2, 2)] * 2) for _ in range(2))
    safetensors.torch.save_model(trained, str(path))
    load_weights(model, path)
    assert torch.equal(model[1].weight, trained[1].weight)


def test_float64_weights_are_not_rounded(path):
    model = nn.Linear(1, 1, bias=False)
    torch.save({"weight": torch.tensor([[0.1]], dtype=torch.float64)}, path)
    load_weights(model, path)
    assert model.weight.item() == 0.1


def test_keys_that_do_not_fit_are_named(path):
    torch.save({"weight": torch.ones(3, 2), "gain": torch.ones(1)}, path)
    with pytest.raises(SpecificationError, match=r"file: bias.*gain.*\(3, 2\), not \(2, 2\)"):
        load_weights(nn.Linear(2, 2), path)


@pytest.mark.parametrize(
    ("content", "message"), [(nn.Linear(2, 2), "could run code"), (torch.ones(2), "no state dict")]
)
def test_other_objects_are_refused(path, content, message):
    torch.save(content, path)
    with pytest.raises(SpecificationError, match=message):
        load_weights(nn.Linear(2, 2), path)


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
def test_a_truncated_file_is_refused(path, save):
    save(nn.Linear(2, 2).state_dict(), path)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(SpecificationError, match="cut short"):
        load_weights(nn.Linear(2, 2), path)


class Settings(dict):
    pass


class Toucher:
    """Unpickling it would create a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_s_other_objects_are_skipped_and_never_run(path):
    trained, model = (nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)) for _ in range(2))
    trained[0].weight.data = torch.randn(4, 2)[1:].T
    marker = path.with_name("marker")
    settings = Settings(
        net=trained, options=argparse.Namespace(rate=np.float64(0.1)), trap=Toucher(marker)
    )
    state = trained.state_dict(prefix="net.", keep_vars=True)
    torch.save({"hyper_parameters": settings, "state_dict": state}, path)
    load_weights(model, str(path))
    torch.testing.assert_close(model.state_dict(), trained.state_dict(), rtol=0, atol=0)
    assert not marker.exists()


@pytest.fixture
def two_copies(path):
    """A checkpoint of a module with a network, its average and a loss, and a third copy apart."""
    nets = {"net": nn.Linear(2, 2), "ema": nn.Linear(2, 2), "best.weights": nn.Linear(2, 2)}
    parts = {
        "net": nets["net"],
        "ema": torch.optim.swa_utils.AveragedModel(nets["ema"]),
        "loss": nn.CrossEntropyLoss(torch.ones(2)),
    }
    best = {"epoch": 3, "weights": nets["best.weights"].state_dict()}
    saved = {"state_dict": nn.ModuleDict(parts).state_dict(), "best": best, "other": Settings()}
    torch.save(saved, path)
    return nets


@pytest.mark.parametrize("key", ["net", "ema", "best.weights"])
def test_a_key_chooses_the_part(path, two_copies, key):
    model = nn.Linear(2, 2)
    load_weights(model, path, key=key)
    torch.testing.assert_close(model.state_dict(), two_copies[key].state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("key", "message"),
    [(None, "weights_key"), ("emma", "Did you mean 'ema'"), ("loss", "Missing from the file")],
)
def test_no_part_is_guessed_and_those_that_fit_are_named(path, two_copies, key, message):
    model = nn.Linear(2, 2)
    before = model.weight.clone()
    with pytest.raises(SpecificationError, match=f"{message}.* fit the model: best; ema; net"):
        load_weights(model, path, key=key)
    assert torch.equal(model.weight, before)


def test_matlab_files(path):
    trained, model = (nn.Sequential(nn.Conv2d(2, 3, 1), nn.BatchNorm2d(3)) for _ in range(2))
    state = trained.state_dict()
    cells = np.empty(len(state), object)
    for index, value in enumerate(state.values()):
        cells[index] = value.squeeze().numpy()
    scipy.io.savemat(path, {"names": list(state), "Wb": cells}, appendmat=False)
    load_weights(model, path)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    with pytest.raises(SpecificationError, match="another shape"):
        load_weights(nn.Sequential(nn.Conv2d(3, 2, 1), nn.BatchNorm2d(3)), path)
    scipy.io.savemat(path, {"W": np.ones(2)}, appendmat=False)
    with pytest.raises(SpecificationError, match="another form"):
        load_weights(model, path)
