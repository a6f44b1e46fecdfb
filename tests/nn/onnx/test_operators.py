"""Each operator against ONNX's own reference, or against the torch model that was exported."""

import pytest
import torch
from onnx.helper import make_node
from onnx.reference import ReferenceEvaluator
from torch import nn

import torchnodev as nv
from tests.nn.onnx.files import built, exported
from tests.paths import manual
from torchnodev.nn.onnx.operators import OPERATORS


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


PLAIN = "Abs Atan Celu Cos Cosh Dropout Elu Erf Exp Flatten Gelu GlobalAveragePool GlobalMaxPool "
PLAIN += "HardSigmoid HardSwish Identity LeakyRelu LogSoftmax Mish Neg Reciprocal ReduceMax Relu "
PLAIN += "Selu Sigmoid Sin Sinh Softmax Softplus Softsign Squeeze Tan Tanh Transpose"
WINDOW = {"kernel_shape": [3, 2], "strides": [2, 2]}
# The operator, its further inputs and its attributes. The first input has the shape (1, 2, 6, 5).
CASES = [
    *[(name, [], {}) for name in PLAIN.split()],
    *[(n, [normal(6, 1)], {}) for n in ("Add", "Sub", "Mul", "Div", "Max", "Min", "Sum", "PRelu")],
    ("AveragePool", [], WINDOW | {"pads": [1, 1, 1, 1]}),
    ("AveragePool", [], WINDOW | {"pads": [1, 0, 0, 1]}),
    ("AveragePool", [], WINDOW | {"pads": [1, 0, 0, 1], "count_include_pad": 1}),
    ("BatchNormalization", [normal(2), -normal(2), normal(2), normal(2).abs()], {"epsilon": 0.5}),
    ("Cast", [], {"to": 1}),
    ("Clip", [-0.5, 0.25], {}),
    ("Concat", [normal(1, 2, 1, 5)], {"axis": -2}),
    ("Conv", [normal(4, 1, 3, 2), normal(4)], {"group": 2, "dilations": [2, 1]}),
    ("Conv", [normal(3, 2, 3, 2)], WINDOW | {"auto_pad": "SAME_UPPER"}),
    ("Conv", [normal(3, 2, 3, 2)], WINDOW | {"auto_pad": "SAME_LOWER"}),
    ("Conv", [normal(3, 2, 3, 2)], {"pads": [2, 0, 1, 1]}),
    ("Conv", [normal(3, 2, 6, 5), normal(3)], {}),
    ("ConvTranspose", [normal(2, 3, 3, 2), normal(3)], WINDOW | {"pads": [1, 0, 1, 0]}),
    ("Expand", [[3, 1, 1, 1, 1]], {}),
    ("Flatten", [], {"axis": -1}),
    ("Gather", [[[0, -1], [2, 2]]], {"axis": -2}),
    ("Gather", [1], {"axis": 1}),
    ("Gelu", [], {"approximate": "tanh"}),
    ("InstanceNormalization", [normal(2), -normal(2)], {}),
    ("LayerNormalization", [normal(6, 5), -normal(6, 5)], {"axis": 2}),
    ("MatMul", [normal(5, 3)], {}),
    ("MaxPool", [], WINDOW | {"ceil_mode": 1}),
    ("MaxPool", [], WINDOW | {"auto_pad": "SAME_UPPER"}),
    ("Pad", [[0, 1, 2, 0, 0, 0, 1, 3], 0.5], {}),
    *[("Pad", [[0, 0, 0, 1, 0, 0, 0, 3]], {"mode": mode}) for mode in ("reflect", "edge", "wrap")],
    ("Pow", [2.0], {}),
    *[(f"Reduce{n}", [[1, -1]], {"keepdims": 0}) for n in ("L2", "Max", "Mean", "Min", "Sum")],
    ("Reshape", [[0, -1, 3]], {}),
    ("Slice", [[1, -1], [2**63 - 1, -(2**63)], [2, 3], [2, -1]], {}),
    ("Softmax", [], {"axis": 1}),
    ("Tile", [[1, 2, 1, 3]], {}),
    ("Transpose", [], {"perm": [0, 2, 3, 1]}),
    ("Unsqueeze", [[-1, 1]], {}),
]


@pytest.mark.parametrize(("name", "operands", "attributes"), CASES, ids=[c[0] for c in CASES])
def test_an_operator_agrees_with_the_reference(name, operands, attributes, tmp_path):
    constants = {f"c{i}": value for i, value in enumerate(operands)}
    node = make_node(name, ["x", *constants], ["y"], **attributes)
    path = built(tmp_path / "n.onnx", [node], [1, 2, 6, 5], 20, **constants)
    batch = torch.randn(2, 2, 6, 5)
    network, reference = nv.load_onnx(path), ReferenceEvaluator(str(path))
    for sample, together in zip(batch, network(batch), strict=True):
        expected = torch.as_tensor(
            reference.run(None, {"x": sample[None].numpy()})[0].copy()
        ).float()
        for output in (network(sample), together):
            assert output.shape in (expected.shape, expected.shape[1:])
            torch.testing.assert_close(output.flatten(), expected.flatten(), atol=1e-5, rtol=1e-5)


def test_gemm_scales_and_transposes(tmp_path):
    node = make_node("Gemm", ["w", "x", "c"], ["y"], alpha=2.0, beta=0.5, transA=1)
    w, c, x = normal(4, 3), normal(3, 1), normal(4, 1)
    network = nv.load_onnx(built(tmp_path / "n.onnx", [node], [4, 1], w=w, c=c))
    torch.testing.assert_close(network(x), 2 * w.T @ x + c / 2)


def test_old_versions_keep_their_meaning(tmp_path):
    nodes = [
        make_node("Add", ["x", "b"], ["a"], broadcast=1, axis=1),
        make_node("PRelu", ["a", "b"], ["p"]),
        make_node("Clip", ["p"], ["c"], max=0.5),
        make_node("Softmax", ["c"], ["y"]),
    ]
    b, x = normal(3), normal(2, 3, 3)
    network = nv.load_onnx(built(tmp_path / "n.onnx", nodes, [1, 3, 3], 6, b=b))
    expected = torch.prelu(x + b[:, None], b).clamp(max=0.5).flatten(1).softmax(1)
    torch.testing.assert_close(network(x), expected.view_as(x))


def test_torchs_softplus_is_read_as_one_operator_and_no_other_branch_is(tmp_path):
    def load(divisor):
        nodes = [
            make_node("Mul", ["x", "beta"], ["scaled"]),
            make_node("Softplus", ["scaled"], ["soft"]),
            make_node("Div", ["soft", divisor], ["curve"]),
            make_node("Greater", ["scaled", "threshold"], ["large"]),
            make_node("Where", ["large", "x", "curve"], ["y"]),
        ]
        return nv.load_onnx(built(tmp_path / "n.onnx", nodes, [1, 9], beta=2.0, threshold=3.0))

    x = torch.linspace(-4, 4, 9)
    torch.testing.assert_close(load("beta")(x), nn.Softplus(2, 3)(x))
    with pytest.raises(nv.UnsupportedModelError, match="Greater, Where"):
        load("threshold")


class Convolutional(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(
            nn.ZeroPad2d(1), nn.Conv2d(1, 2, 3), nn.ReLU6(), nn.BatchNorm2d(2), nn.MaxPool2d(2)
        )
        self.head = nn.Sequential(nn.Linear(4, 5), nn.GELU(), nn.Dropout(), nn.Linear(5, 3))

    def forward(self, x):
        x = self.features(x)
        first, second = x.view(x.size(0), -1).split(4, 1)
        return self.head(first + (1 + second**2).sqrt().log())


@pytest.mark.parametrize("version", [11, 17])
@pytest.mark.parametrize("rows", [1, 3, None])
def test_an_exported_network_takes_any_batch_and_is_bounded(rows, version, tmp_path):
    model, x = Convolutional(), torch.randn(5, 1, 4, 4)
    axes = None if rows else {"x": {0: "batch"}}
    options = {"input_names": ["x"], "dynamic_axes": axes, "opset_version": version}
    network = nv.load_onnx(exported(model, x[: rows or 2], tmp_path / "n.onnx", **options))
    expected = model(x).detach()
    for part in (0, slice(1), slice(3), slice(None)):
        torch.testing.assert_close(network(x[part]), expected[part])
        torch.testing.assert_close(network(x.flatten(1)[part]), expected[part])
    bounds = nv.reach(network, nv.Interval.around(x[:2], 1e-3))
    assert ((bounds.lower < expected[:2]) & (expected[:2] < bounds.upper)).all()
    assert bounds.radius.max() < 0.01


def test_the_manual_lists_exactly_the_supported_operators():
    listed = manual("configs.md").partition("The operators are ")[2].partition(".")[0]
    assert listed.replace(",", " ").split() == sorted([*OPERATORS, "Constant"])
