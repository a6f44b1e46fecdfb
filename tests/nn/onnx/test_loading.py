import copy
import pickle
import sys

import pytest
import torch
from onnx.helper import make_node
from torch import nn

import torchnodev as nv
from tests.nn.onnx.files import built, exported
from torchnodev.cli.config.problem import load_problem


@pytest.fixture
def model():
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2))


@pytest.fixture
def path(model, tmp_path):
    return exported(model, torch.zeros(1, 2), tmp_path / "net.onnx")


def test_it_is_a_plain_module(model, path):
    network, x = nv.load_onnx(path), torch.randn(3, 2)
    for copied in (copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        torch.testing.assert_close(copied(x), model(x))
    for module in (network, model):
        module.double()(x.double()).square().sum().backward()
    for ours, theirs in zip(network.parameters(), model.parameters(), strict=True):
        assert torch.equal(ours, theirs)
        torch.testing.assert_close(ours.grad, theirs.grad, atol=1e-14, rtol=0)


def test_it_is_verified_like_the_model(model, path):
    box = nv.Interval([0.0, 0.0], [0.1, 0.1])
    ours, theirs = (
        nv.reach(nv.ClosedLoop(lambda t, x, u: u - x, controller, 0.1, 3), box)
        for controller in (nv.load_onnx(path), model)
    )
    torch.testing.assert_close((ours.lower, ours.upper), (theirs.lower, theirs.upper))


def test_gemm_takes_four_axes(tmp_path):
    weight, x = torch.randn(2, 5), torch.randn(3, 5)
    node = make_node("Gemm", ["x", "w"], ["y"], transB=1, broadcast=1)
    network = nv.load_onnx(built(tmp_path / "n.onnx", [node], [1, 1, 1, 5], 6, w=weight))
    torch.testing.assert_close(network(x), x @ weight.T)
    torch.testing.assert_close(network(x.view(3, 1, 1, 5)), (x @ weight.T).view(3, 1, 1, 2))
    with pytest.raises(nv.SpecificationError, match=r"\(1, 1, 5\), or flat with 5 .* \(3, 4\)"):
        network(x[:, :4])


@pytest.mark.parametrize("shape", [[3], [3, 1]])
def test_a_first_axis_that_is_no_batch_belongs_to_the_sample(shape, tmp_path):
    weight, x = torch.randn(3, 3), torch.randn(2, 3)
    node = make_node("MatMul", ["w", "x"], ["y"])
    network = nv.load_onnx(built(tmp_path / "n.onnx", [node], shape, w=weight))
    torch.testing.assert_close(network(x), x @ weight.T)


def test_several_inputs_and_outputs(tmp_path):
    class Both(nn.Module):
        def forward(self, x, u):
            return x * u, x - u

    x, u = torch.randn(4, 3), torch.randn(4, 1)
    network = nv.load_onnx(exported(Both(), (x[:1], u[:1]), tmp_path / "n.onnx"))
    torch.testing.assert_close(network(x, u), Both()(x, u))
    with pytest.raises(nv.SpecificationError, match="one tensor for each"):
        network(x)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([make_node("Floor", ["x"], ["a"]), make_node("LSTM", ["a"], ["y"])], "Floor, LSTM"),
        ([make_node("Relu", ["x"], ["y"], domain="com.mine")], r"com\.mine\.Relu"),
        ([make_node("Relu", ["x"], ["y"], slope=2.0)], r"Relu .*slope"),
        ([make_node("MaxPool", ["x"], ["a", "y"], kernel_shape=[1])], "first output .* MaxPool"),
        ([make_node("Pad", ["x"], ["y"], pads=[0] * 4, mode="odd")], "Pad, mode='odd'"),
        ([make_node("MatMul", ["x", "x"], ["y"])], "does not run"),
    ],
)
def test_what_is_not_supported_is_named(nodes, message, tmp_path):
    with pytest.raises(nv.UnsupportedModelError, match=message):
        nv.load_onnx(built(tmp_path / "n.onnx", nodes, [1, 2]))


def test_bad_files_and_a_missing_package_are_explained(model, path, monkeypatch):
    with pytest.raises(nv.SpecificationError, match="load_onnx"):
        nv.load_weights(model, path)
    with pytest.raises(nv.SpecificationError, match="There is no ONNX file"):
        nv.load_onnx(path.with_name("other.onnx"))
    for size, message in ((100, "cut short"), (0, "holds no ONNX graph")):
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(nv.SpecificationError, match=message):
            nv.load_onnx(path)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(nv.SpecificationError, match=r"pip install 'torchnodev\[onnx\]'"):
        nv.load_onnx(path)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("net.onnx", "model"),
        ("{class_path: torchnodev.load_onnx, init_args: {path: net.onnx}}", "model.init_args.path"),
        (
            "{class_path: torchnodev.ODEBlock, init_args: {field: net.onnx}}",
            "model.init_args.field",
        ),
    ],
)
def test_a_path_is_relative_to_the_config_and_a_flag_to_the_working_folder(
    text, key, model, path, monkeypatch
):
    (config := path.with_name("config.yaml")).write_text(
        f"model: {text}\ninputs: {{centre: [0, 0], radius: 1}}"
    )
    (elsewhere := path.with_name("elsewhere")).mkdir()
    exported(other := nn.Linear(2, 2), torch.zeros(1, 2), elsewhere / "net.onnx")
    monkeypatch.chdir(elsewhere)
    for overrides, expected in (({}, model), ({key: "net.onnx"}, other)):
        loaded = load_problem(config, overrides).model
        assert torch.equal(next(loaded.parameters()), next(expected.parameters()))
