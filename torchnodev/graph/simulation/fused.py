"""A small field as a few dense layers. Node by node, Python's overhead is nearly all its cost."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Affine, Elementwise, Graph
from torchnodev.graph.simulation.exponentials import is_trainable

_WIDEST = 192  # States and nonlinear units together.
_FEWEST_NODES = 5
# Their infinities may vanish again, as in 1 / (1 + exp x), but a dense matrix would make them NaN.
_OVERFLOWING = "exp", "expm1"

# The nonlinear nodes of one depth, by their function. The products are under None.
_Level = dict[ScalarFunction | None, list[int]]


def field_function(field: Graph, device: torch.device) -> Callable[[Tensor], Tensor]:
    """From (rows, size) float64 states to their derivatives."""
    units = [node for node in field.nodes if not isinstance(node, Affine)]
    if (
        len(field.nodes) < _FEWEST_NODES
        or sum(node.size for node in units) > _WIDEST
        or field.widest > 4 * _WIDEST
        or any(isinstance(n, Elementwise) and n.function.name in _OVERFLOWING for n in units)
        or is_trainable(field)
    ):
        return partial(output_value, field)
    with torch.inference_mode(False), torch.no_grad():
        return _FusedField(field, device)


class _FusedField:
    """Each layer reads the state and all earlier units, and appends its own to them."""

    def __init__(self, field: Graph, device: torch.device) -> None:
        levels = _levels(field)
        order = [0, *(index for level in levels for group in level.values() for index in group)]
        forms, known = _forms(field, order, device), field.input_size
        self._layers = []
        for level in levels:
            arguments: list[list[int]] = []
            for function, group in level.items():
                for side in range(2 if function is None else 1):
                    arguments.append([field.nodes[index].sources[side] for index in group])
            parts = [torch.cat([forms[source] for source in part], 1) for part in arguments]
            matrix, sizes = torch.cat(parts, 1), [part.shape[1] for part in parts]
            self._layers.append((matrix[-1], matrix[:known], sizes, list(level)))
            known += sum(field.nodes[index].size for group in level.values() for index in group)
        self._bias, self._weight = forms[field.output][-1], forms[field.output][:-1]

    def __call__(self, known: Tensor) -> Tensor:
        for bias, weight, sizes, functions in self._layers:
            parts = iter(torch.addmm(bias, known, weight).split_with_sizes(sizes, 1))
            units = [next(parts) * next(parts) if f is None else f(next(parts)) for f in functions]
            known = torch.cat([known, *units], 1)
        return torch.addmm(self._bias, known, self._weight)


def _levels(field: Graph) -> list[_Level]:
    depths, levels = [0], defaultdict[int, _Level](dict)
    for index, node in enumerate(field.nodes[1:], 1):
        depth = max((depths[source] for source in node.sources), default=0)
        depths.append(depth + (not isinstance(node, Affine)))
        if not isinstance(node, Affine):
            function = node.function if isinstance(node, Elementwise) else None
            levels[depth].setdefault(function, []).append(index)
    return [levels[depth] for depth in sorted(levels)]


def _forms(field: Graph, order: list[int], device: torch.device) -> dict[int, Tensor]:
    """Each node as a matrix, with a row for each entry of the nodes in `order`, then for 1."""
    sizes = [field.nodes[index].size for index in order]
    identity = torch.eye(sum(sizes) + 1, dtype=torch.float64, device=device)
    ends = zip(order, sizes, accumulate(sizes), strict=True)
    forms = {index: identity[:, end - size : end] for index, size, end in ends}
    for index, node in enumerate(field.nodes):
        if isinstance(node, Affine):
            form = identity.new_zeros(len(identity), node.size)
            for source, linear in node.terms:
                form += linear(forms[source])
            if node.bias is not None:
                form[-1] += node.bias
            forms[index] = form
    return forms
