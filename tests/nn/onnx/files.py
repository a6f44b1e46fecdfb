"""ONNX files that the tests make for themselves."""

import warnings

import onnx
import torch
from onnx import helper, numpy_helper


def exported(model, example, path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(model.eval(), example, path, dynamo=False, **options)
    return path


def built(path, nodes, shape, version=13, **constants):
    """A graph from x to y."""
    graph = helper.make_graph(
        nodes,
        "graph",
        [helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, None)],
        [numpy_helper.from_array(torch.as_tensor(v).numpy(), k) for k, v in constants.items()],
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", version)]), path)
    return path
