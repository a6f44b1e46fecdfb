"""Reading an ONNX file, and refusing what cannot be run."""

import inspect
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.messages import describe
from torchnodev.nn.onnx.network import Node, OnnxNetwork, Shape
from torchnodev.nn.onnx.operators import OPERATORS, operator_of
from torchnodev.nn.weights.sources import note_source

_STANDARD_DOMAINS = ("", "ai.onnx")
_FIX = "Export the network without it, or write the network in torch and use load_weights."


def load_onnx(path: str | os.PathLike[str]) -> nn.Module:
    """The network in an ONNX file, as a plain module with the file's weights as parameters.

    It takes any batch size, with each sample in the file's own shape or flat. No stored code is
    run. It needs the package `onnx`: pip install 'torchnodev[onnx]'.
    """
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"load_onnx takes the path of a file, not {path!r:.80}.")
    path = Path(path).expanduser()
    model = _read(path)
    graph = model.graph
    version = next((s.version for s in model.opset_import if s.domain in _STANDARD_DOMAINS), 1)
    outputs = [output.name for output in graph.output]
    _restore_softplus(graph)
    protos, needed = _needed(graph.node, outputs)
    names = [
        n.op_type if n.domain in _STANDARD_DOMAINS else f"{n.domain}.{n.op_type}" for n in protos
    ]
    if unknown := sorted(set(names) - {*OPERATORS, "Constant"}):
        raise UnsupportedModelError(
            f"{path} uses the ONNX operator{'s' * (len(unknown) > 1)} {', '.join(unknown)}, which "
            f"TorchNODEV does not support. {_FIX}"
        )
    # Old files list their weights among the inputs too.
    stored = {tensor.name for tensor in graph.initializer}
    inputs = {value.name: _shape(value, path) for value in graph.input if value.name not in stored}
    try:
        constants = {t.name: _tensor(t) for t in graph.initializer if t.name in needed}
        constants |= {n.output[0]: _constant(n) for n in protos if n.op_type == "Constant"}
        nodes = [_node(n, needed, version) for n in protos if n.op_type != "Constant"]
        network = OnnxNetwork(nodes, constants, inputs, outputs, version)
    except UnsupportedModelError as error:
        raise UnsupportedModelError(f"{path}: {error}. {_FIX}") from error
    except (RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise UnsupportedModelError(
            f"The graph in {path} does not run on floating-point inputs of its own shape: "
            f"{describe(error, in_full=True)}. Check it with onnx.checker, or export it again."
        ) from error
    note_source(network, path)
    return network.eval()


def _read(path: Path) -> Any:
    try:
        import onnx
    except ImportError as error:
        raise SpecificationError(
            f"Reading {path} needs the package onnx. Install it: pip install 'torchnodev[onnx]'."
        ) from error
    if not path.is_file():
        raise SpecificationError(f"There is no ONNX file {path}.")
    try:
        model = onnx.load(path, format="protobuf")
    except Exception as error:  # A damaged file fails in many ways.
        raise SpecificationError(
            f"{path} is no ONNX file, is cut short, or lacks the file of weights that belongs "
            f"beside it ({describe(error)}). Copy or export it again."
        ) from error
    if not model.graph.input or not model.graph.output:
        raise SpecificationError(f"{path} holds no ONNX graph with an input and an output.")
    return model


def _restore_softplus(graph: Any) -> None:
    """torch writes `x if β x > threshold else softplus(β x) / β`, and no branch is traced."""
    from onnx import helper

    makers = {node.output[0]: node for node in graph.node if node.output}
    scalars = {tensor.name: tensor for tensor in graph.initializer if not tensor.dims}

    def operands(name: str, operator: str) -> list[str]:
        node = makers.get(name)
        return list(node.input) if node is not None and node.op_type == operator else []

    for node in graph.node:
        if node.op_type != "Where" or len(node.input) != 3:
            continue
        condition, x, curve = node.input
        scaled, threshold = operands(condition, "Greater") or ("", "")
        settings = {"threshold": threshold}
        if scaled != x:
            curve, settings["beta"] = operands(curve, "Div") or ("", "")
            if operands(scaled, "Mul") != [x, settings["beta"]]:
                continue
        if operands(curve, "Softplus") == [scaled] and scalars.keys() >= set(settings.values()):
            values: dict[str, Any] = {
                key: float(_tensor(scalars[name])) for key, name in settings.items()
            }
            # An attribute is float32, and another number would give another function.
            if all(float(torch.tensor(value).float()) == value for value in values.values()):
                node.CopyFrom(helper.make_node("Softplus", [x], list(node.output), **values))


def _needed(nodes: Any, outputs: list[str]) -> tuple[list[Any], set[str]]:
    """The nodes that the outputs depend on, and the names of the values that are read."""
    kept, needed = [], set(outputs)
    for node in reversed(nodes):
        if needed.intersection(node.output):
            kept.append(node)
            needed.update(filter(None, node.input))
    return kept[::-1], needed


def _shape(value: Any, path: Path) -> Shape:
    if not value.type.tensor_type.HasField("shape"):
        raise UnsupportedModelError(
            f"{path} states no shape for its input {value.name!r}. Export it with one."
        )
    return tuple(d.dim_value if d.dim_value > 0 else None for d in value.type.tensor_type.shape.dim)


def _node(proto: Any, needed: set[str], version: int) -> Node:
    name, attributes = proto.op_type, _attributes(proto)
    attributes.pop("consumed_inputs", None)  # A hint about memory, in the first versions.
    if name == "Split":
        attributes["num_outputs"] = len(proto.output)
    elif needed.intersection(proto.output[1:]):
        raise UnsupportedModelError(f"Only the first output of the operator {name} is supported")
    try:
        inspect.signature(operator_of(name, version)).bind(*proto.input, **attributes)
    except TypeError as error:
        raise UnsupportedModelError(
            f"This form of the ONNX operator {name} is not supported ({error})"
        ) from None
    return Node(name, tuple(proto.input), tuple(proto.output), attributes)


def _attributes(node: Any) -> dict[str, Any]:
    from onnx import TensorProto, helper

    def plain(value: Any) -> Any:
        if isinstance(value, TensorProto):
            return _tensor(value)
        return value.decode() if isinstance(value, bytes) else value

    return {a.name: plain(helper.get_attribute_value(a)) for a in node.attribute}


def _constant(node: Any) -> Tensor:
    (value,) = _attributes(node).values()
    return torch.as_tensor(value)


def _tensor(proto: Any) -> Tensor:
    from onnx import numpy_helper

    array = numpy_helper.to_array(proto)
    return torch.tensor(array.astype("float32") if array.dtype.name == "bfloat16" else array)
