"""Each training script in its quick mode, and what it saves through verify/ and the commands."""

import json
import runpy
import sys

import pytest
import torch

import torchnodev as nv
from tests.mnist_files import write_mnist
from tests.paths import ROOT
from torchnodev.cli.main import main
from torchnodev.cli.output import Status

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
def certify(monkeypatch):
    """Runs a script of verify/, and gives its exit status."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(str(ROOT / "verify" / script), run_name="__main__")
        return ended.value.code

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


@pytest.mark.parametrize(
    ("name", "script"), [("spiral", "certify_ode.py"), ("controller", "certify_controller.py")]
)
def test_a_trained_flow_is_verified_from_its_folder(name, script, train, certify, tmp_path, capsys):
    train(f"{name}.py", name)
    assert f"verify/{script} {tmp_path}" in capsys.readouterr().out
    status, result = certify(script, tmp_path), nv.load(tmp_path / "certificate.json")
    assert status == Status[result.verdict]
    assert result.fingerprint == nv.load(next(tmp_path.rglob("*.safety.json"))).fingerprint
    assert (tmp_path / "certificate.png").read_bytes().startswith(b"\x89PNG")
    assert certify(script, tmp_path / "absent") == 2


def test_a_classifier_s_checkpoint_is_certified_from_its_folder(
    train, certify, noise_as_mnist, tmp_path
):
    watching = "--trainer.callbacks=torchnodev.RobustnessCallback", "--trainer.callbacks.eps=0.002"
    train(
        "mnist.py", "mnist_small", f"--data.root={noise_as_mnist}", "--data.batch_size=8", *watching
    )
    checkpoint = next(tmp_path.rglob("*.ckpt"))
    assert certify("certify_classifier.py", tmp_path, "--weights", checkpoint) == 0
    reports = [nv.load(path) for path in sorted(tmp_path.glob("certificate-*.json"))]
    assert [(report.eps, report.total) for report in reports] == [
        (0.001, 4),
        (0.002, 4),
        (0.003, 4),
    ]
    assert reports[0].model.weights_file == str(checkpoint)
    assert (tmp_path / "certificate.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_takes_what_its_script_trains(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(sys, "argv", ["demo.py", "--steps=2", f"--out={tmp_path}"])
    runpy.run_path(str(ROOT / "train" / "demo.py"), run_name="__main__")
    report = printed(capsys, "evaluate", "demo", "--weights", tmp_path, "--samples=2", "--eps=0")
    assert report["model"]["weights_file"] == str(tmp_path / "demo.safetensors")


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
