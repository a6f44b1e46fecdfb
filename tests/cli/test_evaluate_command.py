import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from torchvision.datasets import MNIST

from tests.loopback import LOOPBACK
from tests.mnist_files import write_mnist
from torchnodev.benchmarks.classifiers import FNODE
from torchnodev.cli.config.bundled import EVALUATIONS, bundled_configs
from torchnodev.cli.config.evaluation import load_evaluation


@pytest.fixture(autouse=True)
def in_a_folder_with_data(tmp_path, monkeypatch):
    """Six random images in MNIST's format, and random weights for fnode_s."""

    def offline(self):
        raise OSError("no network")

    monkeypatch.setattr(MNIST, "download", offline)
    monkeypatch.chdir(tmp_path)
    model, pixels = FNODE("s"), torch.randint(256, (6, 1, 28, 28), dtype=torch.uint8)
    labels = model(pixels / 255).argmax(1).tolist()
    save_file(model.state_dict(), "fnode_s.safetensors")
    for part in ("train", "t10k"):
        write_mnist(Path("data"), part, pixels, labels)


def test_several_radii_are_saved_resumed_and_shown_again(run):
    command = "evaluate fnode_s --eps 0.01/255 0.5 --refine false --json"
    status, out, err = run(f"{command} --samples 4 --budget 0 --save run.json")
    assert (status, [report["unfinished"] for report in json.loads(out)]) == (4, [4, 4])
    assert "--resume run.json" in err
    status, out, _ = run(f"{command} --resume run.json --csv rows.csv")
    assert (status, [report["certified"] for report in json.loads(out)]) == (0, [6, 0])
    assert len(Path("rows.csv").read_text().splitlines()) == 13
    files = "run-0.5.json run-0.01_255.json"
    assert run(f"report {files} --json --plot a.svg --counterexamples c.png")[:2] == (0, out)
    assert "<svg" in Path("a.svg").read_text()
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_needs_no_files(run):
    Path("demo.safetensors").write_text("not the bundled weights")
    status, out, _ = run("evaluate demo --json --timeout 60 --refine false")
    assert status == 0 and json.loads(out)["certified"] > 80


def test_the_bundled_mnist_classifier_is_robust(run, reference_data):
    root = reference_data / "mnist"
    status, out, _ = run("evaluate mnist --json --samples 50 --refine false --data.root", root)
    assert status == 0 and json.loads(out)["certified"] > 40


def test_paths_are_relative_to_the_config_and_null_lifts_the_clip(monkeypatch):
    Path("mine.yaml").write_text(bundled_configs(EVALUATIONS)["fnode_s"].read_text() + "clip: null")
    monkeypatch.chdir("data")
    setup = load_evaluation("../mine.yaml", {"eps": "1/255,0.1"})
    assert (len(setup.data), setup.radii, setup.options) == (6, [1 / 255, 0.1], {"clip": None})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate fnode_s --data.root absent", str(Path("absent/MNIST/raw"))),
        ("evaluate fnode_s --data.root absent --data.download true", "could not be downloaded"),
        ("evaluate fnode_s --data.name MNSIT", "Did you mean 'MNIST'"),
        ("evaluate fnode_m", "--weights"),
        ("evaluate fnode_m", "github.com/mldiego/neuralODE_examples"),
        ("evaluate odenet_standard", "github.com/eth-sri/GAINS"),
        ("evaluate fnode_s --eps -1", "eps must"),
        ("evaluate fnode_s --samples 0", "samples must"),
        ("evaluate fnode_s --refine maybe", "true or false"),
        ("evaluate fnode_s --resume absent.json", "no report"),
        ("evaluate fpa", "torchnodev verify"),
        ("report absent.json", "Cannot read"),
    ],
)
def test_bad_input(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err


def test_the_bundled_configs_fit_the_published_weights(reference_data):
    names = bundled_configs(EVALUATIONS).keys() - {"demo", "mnist"}
    assert len(names) == 8
    for name in names:
        model, data, *_ = load_evaluation(name, {"weights": reference_data / "weights"})
        assert model.eval()(data[0][0][None]).shape == (1, 10)


def test_samples_go_to_the_scheduler(run):
    from distributed import LocalCluster

    command = "evaluate fnode_s --eps 0.01/255 --refine false --json --scheduler"
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster:
        status, out, _ = run(command, cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 0
    assert (status, json.loads(out)["certified"]) == (0, 6)
