"""Affine flows by torch's matrix exponential, which no stiffness slows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.graph.nodes import Affine, Flow, Graph

_LARGEST = 512  # Above this size a dense exponential costs more than the solver.


class Exponential(NamedTuple):
    matrix: Tensor  # Takes the row (x, 1) through the flow.
    norm: float  # Of the exponent. Scaling and squaring loses digits in proportion to it.

    def path(self, start: Tensor, steps: int) -> Tensor:
        """The (steps + 1, rows, size) states. A row that overflows is NaN throughout."""
        states = [start]
        for _ in range(steps):
            states.append(torch.addmm(self.matrix[-1, :-1], states[-1], self.matrix[:-1, :-1]))
        path = torch.stack(states)
        return path.masked_fill(~path[-1].isfinite().all(1, keepdim=True), math.nan)


def has_exponential(flow: Flow) -> bool:
    return flow.size <= _LARGEST and flow.field.is_affine


class Exponentials:
    """Keeps those that it has computed."""

    def __init__(self) -> None:
        self._known: dict[tuple[Graph, float], Exponential] = {}

    def of(self, flow: Flow, pieces: int, device: torch.device) -> Exponential | None:
        """For one of some equal pieces of the flow, if its field is affine and small."""
        field, time = key = flow.field, (flow.end - flow.start) / pieces
        if key in self._known or not has_exponential(flow):
            return self._known.get(key)
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
            exponent = _field_matrix(field, device) * time
            norm = float(exponent.detach().abs().sum(1).max())
            matrix = exponent.matrix_exp() if math.isfinite(norm) else exponent * math.nan
        if not is_trainable(field):  # A kept matrix would serve for one backward pass only.
            self._known[key] = Exponential(matrix, norm)
        return Exponential(matrix, norm)


def is_trainable(field: Graph) -> bool:
    nodes = [node for node in field.nodes if isinstance(node, Affine)]
    constants = [term.map.weight for node in nodes for term in node.terms]
    constants += [node.bias for node in nodes if node.bias is not None]
    return any(constant.requires_grad for constant in constants)


def _field_matrix(field: Graph, device: torch.device) -> Tensor:
    """[[Aᵀ, 0], [bᵀ, 0]] for the field A x + b. The bias has its own row, so it cannot drown A."""
    size = field.input_size
    values = [torch.eye(size + 1, size, dtype=torch.float64, device=device)]
    for node in field.nodes[1:]:
        assert isinstance(node, Affine)
        value = values[0].new_zeros(size + 1, node.size)
        for source, linear in node.terms:
            value += linear(values[source])
        if node.bias is not None:
            value[-1] += node.bias
        values.append(value)
    return torch.nn.functional.pad(values[field.output], (0, 1))
