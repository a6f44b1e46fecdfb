"""The worst logits over boxes: how far each class can rise above the label's, with gradients."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Dense, Sparse
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.affine import solve_affine_flows
from torchnodev.bounds.fusion import fuse
from torchnodev.bounds.propagation import propagate
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import NEVER
from torchnodev.graph.casting import in_float32
from torchnodev.graph.nodes import Affine, Flow, Graph, Term
from torchnodev.graph.rewriting import with_output

_FLOW_STEPS = 4


def by_intervals(graph: Graph, cells: Box, labels: Tensor) -> Tensor:
    """In float32, with no rounding terms and rough flows: close to the proof, and far quicker."""
    cells = Box(cells.lower.float(), cells.upper.float())
    graph = fuse(solve_affine_flows(in_float32(graph), cells.lower), cells.lower)
    head = graph.nodes[graph.output]
    linear = head.terms[0].map if isinstance(head, Affine) and len(head.terms) == 1 else None
    if not isinstance(head, Affine) or not isinstance(linear, Dense) or linear.repeats > 1:
        lower, upper = propagate(graph, cells, _rough_flow)
        return (upper - lower.gather(1, labels[:, None])).scatter(1, labels[:, None], 0.0)
    # The label's row is taken off the last layer's, so that the box meets only their difference.
    before = replace(graph, nodes=graph.nodes[: graph.output], output=head.sources[0])
    centre, radius = propagate(before, cells, _rough_flow).ball()
    logits = linear(centre) if head.bias is None else linear(centre) + head.bias
    classes, places = labels.unique(return_inverse=True)
    distances = (linear.weight - linear.weight[classes, None]).abs()
    spread = (distances.index_select(0, places) @ radius[..., None])[..., 0]
    return logits - logits.gather(1, labels[:, None]) + spread


def by_zonotopes(graph: Graph, cells: Box, labels: Tensor) -> Tensor:
    """The proof itself, in float64, for the differences between all classes and the labels'."""
    cells, size = Box(cells.lower.double(), cells.upper.double()), graph.output_size
    classes, places = labels.unique(return_inverse=True)
    entries = torch.arange(len(classes) * size, device=labels.device)
    signs = cells.lower.new_tensor([1.0, -1.0]).repeat_interleave(len(entries))
    columns = torch.cat([entries % size, classes[entries // size]])
    differences = Sparse(signs, entries.repeat(2), columns, len(entries), size)
    graph = with_output(graph, Affine(len(entries), (Term(graph.output, differences),)))
    upper = ZonotopeMethod(graph, cells.lower).bound(cells, NEVER).box.upper
    own = upper.unflatten(1, (-1, size))[torch.arange(len(labels), device=labels.device), places]
    return own.scatter(1, labels[:, None], 0.0)


def _rough_flow(flow: Flow, state: Box) -> Box:
    """The midpoint rule on the box's ends, which follows the limit of ever shorter box steps."""

    def moved(at: Box, step: float) -> Box:
        slopes = propagate(flow.field, at)
        return Box(*(torch.add(*pair, alpha=step) for pair in zip(state, slopes, strict=True)))

    step = (flow.end - flow.start) / _FLOW_STEPS
    for _ in range(_FLOW_STEPS):
        state = moved(moved(state, step / 2), step)
    return state


WORST_CASES: dict[str, Callable[[Graph, Box, Tensor], Tensor]] = {
    "interval": by_intervals,
    "zonotope": by_zonotopes,
}
