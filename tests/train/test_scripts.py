"""Each training script in its quick mode, and what it saves through the command line."""

import json
import runpy
import sys

import pytest
import torch

from tests.mnist_files import write_mnist
from tests.paths import ROOT
from torchnodev.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def train(monkeypatch, tmp_path):
    def run(script, config, *flags):
        arguments = ["--config", ROOT / "configs" / "train" / f"{config}.yaml", "--out", tmp_path]
        arguments += ["--quick", "--trainer.enable_progress_bar=false", *flags]
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # Lightning sets it, and this takes it back.
        monkeypatch.syspath_prepend(ROOT / "train")
        runpy.run_path(str(ROOT / "train" / script), run_name="__main__")

    return run


@pytest.fixture
def noise_as_mnist(tmp_path):
    for part, count in (("train", 24), ("t10k", 4)):
        pixels = torch.randint(256, (count, 28, 28), dtype=torch.uint8)
        write_mnist(tmp_path / "data", part, pixels, [index % 10 for index in range(count)])
    return tmp_path / "data"


def printed(capsys, *arguments):
    capsys.readouterr()
    main([*map(str, arguments), "--json"])
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("name", ["spiral", "controller"])
def test_a_trained_flow_goes_into_verify(name, train, tmp_path, capsys):
    train(f"{name}.py", name)
    result = printed(capsys, "verify", tmp_path / "verify.yaml")
    beside = json.loads(next(tmp_path.rglob("*.safety.json")).read_text())
    assert result["fingerprint"] == beside["fingerprint"]


@pytest.mark.parametrize("eps", [0, 0.1])
@pytest.mark.parametrize("family", ["affine", "nonlinear", "cnode", "fnode", "odenet"])
def test_a_trained_classifier_goes_into_evaluate(
    family, eps, train, noise_as_mnist, tmp_path, capsys
):
    flags = f"--data.root={noise_as_mnist}", "--data.batch_size=8", "--model.warmup_steps=0"
    train("mnist.py", f"mnist_{family}", *flags, f"--model.eps={eps}")
    command = "evaluate", tmp_path / "evaluate.yaml", "--refine=false", "--method=interval"
    saved = printed(capsys, *command)
    from_checkpoint = printed(capsys, *command, "--weights", next(tmp_path.rglob("*.ckpt")))
    assert saved["total"] == 4 and saved["fingerprint"] == from_checkpoint["fingerprint"]


@pytest.mark.parametrize("weights", ["weights.safetensors", "*.ckpt"])
def test_what_is_saved_records_the_network_s_arguments(weights, train, tmp_path, capsys):
    train("controller.py", "controller", "--model.network.init_args.steps=3")
    command = ["reach", tmp_path / "verify.yaml", "--weights", next(tmp_path.rglob(weights))]
    command = [*map(str, command), "--method=interval"]
    assert main(command) != 2
    assert main([*command, "--model.init_args", "{}"]) == 2
    assert "steps is 3 in the file, and 10 in" in capsys.readouterr().err


def test_without_mnist_it_says_where_to_put_the_files(train, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        train("mnist.py", "mnist_affine", f"--data.root={tmp_path / 'none'}")
    assert str(tmp_path / "none" / "MNIST" / "raw") in capsys.readouterr().err
