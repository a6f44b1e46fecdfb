"""ARCH-COMP's instances. Tests that need the networks skip without their folder."""

import shutil

import pytest
import torch
from safetensors.torch import load_file

import torchnodev as nv
from torchnodev.benchmarks.arch import INSTANCES, closed_loop
from torchnodev.cli.config.problem import load_problem

relu, tanh, sigmoid, plain = torch.relu, torch.tanh, torch.sigmoid, torch.clone
# The activations after the hidden layers and after the last, where they are not ReLU and none.
ACTIVATIONS = {
    "tora_remain": (relu, relu),
    "tora_tanh": (relu, tanh),
    "tora_sigmoid": (sigmoid, sigmoid),
    "unicycle": (relu, relu),
    "attitude": (sigmoid, plain),
    "quad": (sigmoid, plain),
    "docking": (tanh, tanh),
    "nav_standard": (relu, tanh),
    "nav_robust": (relu, tanh),
    "cartpole": (tanh, tanh),
}


@pytest.mark.parametrize("name", INSTANCES)
def test_each_file_agrees_with_its_state_dict(name, reference_data):
    weights = load_file(reference_data / "arch" / f"{name}.safetensors")
    hidden, last = ACTIVATIONS.get(name, (relu, plain))
    x = torch.randn(7, weights["0.weight"].shape[1], dtype=torch.float64)
    expected, layers = x - 1 if name == "acc" else x, len(weights) // 2
    for i in range(layers):
        expected = expected @ weights[f"{2 * i}.weight"].double().T + weights[f"{2 * i}.bias"]
        expected = (hidden if i < layers - 1 else last)(expected)
    network = nv.load_onnx(reference_data / "arch" / f"{name}.onnx")
    torch.testing.assert_close(network(x.float()), expected.float(), atol=1e-4, rtol=1e-4)
    for rows in (0, slice(1), slice(None)):
        torch.testing.assert_close(network.double()(x[rows]), expected[rows], atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", INSTANCES)
def test_without_its_network_a_config_says_where_to_get_it(name, tmp_path):
    with pytest.raises(
        nv.SpecificationError, match=r"not part of .*github\.com.*init_args\.folder"
    ):
        load_problem(f"arch_{name}")
    with pytest.raises(nv.SpecificationError, match=rf"is not in .*github\.com.* {name}\.onnx"):
        load_problem(f"arch_{name}", {"model.init_args.folder": str(tmp_path)})


def test_the_folder_may_be_the_competitions_repository(reference_data, tmp_path):
    (folder := tmp_path / "benchmarks" / "Docking").mkdir(parents=True)
    shutil.copy(reference_data / "arch" / "docking.onnx", folder / "model.onnx")
    for root in (tmp_path, folder.parent):
        assert closed_loop("docking", str(root), steps=1)(torch.ones(4).double()).shape == (4,)


def test_docking_has_its_true_constraint(reference_data):
    overrides = {"model.init_args.folder": str(reference_data / "arch"), "model.init_args.steps": 1}
    model, _, limit, _ = load_problem("arch_docking", overrides)
    # At a distance of 100 the limit is 0.4054.
    for speed, verdict in ((0.405, "SAFE"), (0.406, "FALSIFIED")):
        start = nv.Interval.around([60, 80, -0.6 * speed, -0.8 * speed], 1e-6)
        assert nv.verify(model, start, nv.Always(limit.property, (0, 0))).verdict == verdict


def test_the_disturbed_unicycle_gains_the_disturbances_integral(reference_data):
    overrides = {"model.init_args.folder": str(reference_data / "arch"), "model.init_args.steps": 1}
    model, box, _, _ = load_problem("arch_unicycle_disturbed", overrides)
    reached = nv.reach(model, nv.Interval(box.centre, box.centre))
    assert reached.radius[3].item() == pytest.approx(0.2 * 0.0001, rel=0.05)


def test_an_instance_is_proved_from_its_config(reference_data):
    overrides = {"model.init_args.folder": str(reference_data / "arch")}
    result = nv.verify(*load_problem("arch_tora_tanh", overrides)[:3])
    assert result and result.guarantee == "proved"
    assert result.model.weights_file.endswith("tora_tanh.onnx")
