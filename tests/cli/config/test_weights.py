import pytest
import safetensors.torch
import torch
from torch import nn

from torchnodev import ODEBlock, SpecificationError
from torchnodev.cli.config.weights import load_weights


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
