"""Small graphs built node by node, for tests that do not go through the tracer."""

import torch

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import Dense
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Input, Solve, Term


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def chain(size, *layers, dtype=torch.float64):
    """Each layer is (weight, bias), a function's name, (name, parameter) or (field, duration)."""
    nodes, solves = [Input(size)], []
    for layer in layers:
        last, width = len(nodes) - 1, nodes[-1].size
        match layer:
            case str():
                nodes.append(Elementwise(width, last, ScalarFunction(layer)))
            case str(name), parameter:
                nodes.append(Elementwise(width, last, ScalarFunction(name, (parameter,))))
            case Graph() as field, end:
                nodes.append(Flow(width, last, field, 0.0, end))
                solves.append(Solve("flow", (0, end), (last, last + 1), width, False, "", 0, 0))
            case weight, bias:
                term = Term(last, Dense(tensor(weight)))
                nodes.append(Affine(len(weight), (term,), tensor(bias).expand(len(weight))))
    return Graph(tuple(nodes), len(nodes) - 1, (size,), (nodes[-1].size,), dtype, tuple(solves))


def flow(size, *layers, t=1.0, dtype=torch.float64):
    """The flow of the field that the layers make."""
    return chain(size, (chain(size, *layers), t), dtype=dtype)


SQUARE = flow(1, ("power", 2.0))  # x(1) = x / (1 − x), which blows up from x ≥ 1.
