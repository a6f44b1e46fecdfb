"""Regression: the graph of a model's errors, and how far real outputs are from their targets."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Sparse
from torchnodev.arithmetic.rounding import TINY
from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Affine, Graph, Input, Node, Term
from torchnodev.graph.pruning import renumbered, with_nodes
from torchnodev.graph.recording.run import output_tensors
from torchnodev.graph.rewriting import with_output


class BatchFirst(partial[Any]):
    """A model with the batch axis of its output moved to the front, as that of a trajectory."""

    axis: int

    def __call__(self, images: Tensor) -> Tensor:
        (output,) = output_tensors(super().__call__(images))
        return output.movedim(self.axis, 0)


def require_targets(graph: Graph, targets: Tensor) -> None:
    """Axes of length 1 do not count, and either shape may be flat."""
    shapes = graph.output_shape, tuple(targets.shape[1:])
    output, target = ([size for size in shape if size > 1] for shape in shapes)
    is_flat = min(len(output), len(target)) == 1
    if output != target and not (is_flat and graph.output_size == targets[0].numel()):
        raise SpecificationError(
            f"For one sample the model's output has the shape {shapes[0]}, and a target has "
            f"{shapes[1]}. Give one target for each entry of the output."
        )


def errors_of(graph: Graph, device: torch.device) -> Graph:
    """From the input, followed by a target, to the output less that target.

    So one property and one method serve all samples, and they are bounded in batches.
    """
    input_size, output_size = graph.input_size, graph.output_size

    def entries(first: int, count: int, size: int, sign: float) -> Sparse:
        own = torch.arange(count, device=device)
        return Sparse(
            torch.full_like(own, sign, dtype=torch.float64), own, own + first, count, size
        )

    places, size = {index: index + 1 for index in range(len(graph.nodes))}, input_size + output_size
    nodes: list[Node] = [
        Input(size),
        Affine(input_size, (Term(0, entries(0, input_size, size, 1)),)),
    ]
    wider = with_nodes(graph, [*nodes, *(renumbered(n, places) for n in graph.nodes[1:])], places)
    output, target = (
        entries(0, output_size, output_size, 1),
        entries(input_size, output_size, size, -1),
    )
    errors = Affine(output_size, (Term(0, target), Term(wider.output, output)))
    return replace(with_output(wider, errors), input_shape=(size,))


def within(outputs: Tensor, targets: Tensor, tolerance: float) -> tuple[list[int], list[float]]:
    """Classes and leads, as from `classify`. A sample within the tolerance has class 0, else −1.

    The lead is what the worst entry leaves of the tolerance, and above 0 on the boundary.
    """
    lead = tolerance - (outputs - targets.view_as(outputs)).abs().amax(1)
    lead = lead.where(lead != 0, TINY)
    return torch.where(lead > 0, 0, -1).tolist(), lead.tolist()
