"""`ctmm` in a loop: a zonotope beside each box, which ties the control to the state.

With boxes alone, the lowest state may meet the lowest control in every period, so feedback can
never shrink the set.

Two trajectories in a flow's tube differ by e, with e' = A(t) e and A(t) within the Jacobian bounds,
by the mean value theorem. So x(T) = c(T) + Φ (x − c) for the start box's centre c, with Φ in an
interval matrix: the sensitivity. Like CTMM, this holds up to a solver's tolerance.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Ball, Box
from torchnodev.arithmetic.zonotope import Zonotope, combination, join, split
from torchnodev.bounds.affine import zonotope_image
from torchnodev.bounds.flows.ctmm import FlowTube
from torchnodev.bounds.flows.embedding import TOLERANCE
from torchnodev.bounds.jacobian import jacobian
from torchnodev.bounds.known_ranges import argument_box, product_relaxation
from torchnodev.bounds.limits import SMALL_STATE
from torchnodev.bounds.propagation import node_box
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Node, Product
from torchnodev.graph.rewriting import expiring

_SYMBOLS = 128  # Kept when symbols are dropped, besides the inputs'.
_WIDEST = 1024  # Of the layers. Each unit may get a symbol.
_LARGEST_EXPONENT = 500.0  # Beyond it the sensitivity may overflow, and is of no use.
_ROUNDING = 1e-13  # Of a product with a matrix, relative to the size of its terms.


def is_small_loop(graph: Graph) -> bool:
    """Whether it is a loop, and a zonotope is cheap."""
    sizes = graph.input_size, *(flow.size for flow in graph.flows)
    return is_loop(graph) and max(sizes) <= SMALL_STATE and graph.widest <= _WIDEST


def is_loop(graph: Graph) -> bool:
    """Whether a flow starts from what layers have made of another flow's end."""
    follows_a_flow = [False]
    for node in graph.nodes[1:]:
        follows = any(follows_a_flow[source] for source in node.sources)
        if isinstance(node, Flow) and follows and not isinstance(graph.nodes[node.source], Flow):
            return True
        follows_a_flow.append(follows or isinstance(node, Flow))
    return False


def entries_of_a_cell(graph: Graph) -> int:
    """About the most that one zonotope holds."""
    return graph.widest * min(graph.entries, 3 * _WIDEST)


class Loop:
    """One pass over the graph. All live zonotopes share one list of symbols, the inputs' first."""

    def __init__(
        self, graph: Graph, cells: Box, tube: Callable[[Flow, Box], FlowTube], deadline: Deadline
    ) -> None:
        self._tube, self._inputs, self._deadline = tube, graph.input_size, deadline
        self._boxes, self._zonotopes = {0: cells}, {0: Zonotope.from_box(cells)}
        self._ones = cells.lower.new_ones(len(cells.lower), 1)
        self.tubes: dict[int, FlowTube] = {}
        self._units = 0  # The nonlinear ones since symbols were last dropped.
        expired = expiring(graph)
        for index, node in enumerate(graph.nodes[1:], 1):
            deadline.check()
            if isinstance(node, Flow):
                zonotope, self.tubes[index] = self._flow(node)
                box = self.tubes[index].end
            else:
                zonotope, box = self._layer(node), node_box(node, self._boxes)
            symbols = max(each.symbols for each in self._zonotopes.values())
            self._zonotopes[index] = zonotope.with_slack_as_symbols(symbols)
            self._boxes[index] = boxes.intersect(box, zonotope.hull())
            for source in expired[index]:
                del self._boxes[source], self._zonotopes[source]
        self.output = self._boxes[graph.output]

    def _layer(self, node: Node) -> Zonotope:
        if self._units > _WIDEST:
            self._drop_symbols()
        self._units += 0 if isinstance(node, Affine) else node.size
        zonotopes, known = self._zonotopes, self._boxes
        match node:
            case Elementwise():
                slope, *offset = node.function.relax(argument_box(node, known[node.source]))
                return combination([(slope, zonotopes[node.source])], Ball(*offset))
            case Product():
                first, second, rest = product_relaxation(node, known[node.left], known[node.right])
                terms = [(first, zonotopes[node.left]), (second, zonotopes[node.right])]
                return combination(terms, rest)
        assert isinstance(node, Affine)
        return zonotope_image(node, {i: zonotopes[i] for i in node.sources}, self._ones)

    def _flow(self, flow: Flow) -> tuple[Zonotope, FlowTube]:
        self._drop_symbols()
        start, cells = self._boxes[flow.source], len(self._ones)
        ball = start.ball()
        both = self._tube(flow, boxes.concatenate([start, Box(ball.centre, ball.centre)]))
        own = FlowTube(both.times, both.boxes.take(slice(cells)), both.end.take(slice(cells)))
        swept = Box(*(end.flatten(0, 1) for end in own.boxes))
        slopes = jacobian(flow.field, swept, self._deadline)
        slopes = Box(*(end.unflatten(0, (cells, -1)) for end in slopes))
        transition = sensitivity(slopes, (flow.end - flow.start) / slopes.lower.shape[1])
        centre_end = both.end.take(slice(cells, None))
        return _image(self._zonotopes[flow.source], ball, transition, centre_end, own.end), own

    def _drop_symbols(self) -> None:
        """From all live zonotopes together, so that the other symbols keep their meaning."""
        parts, self._units = list(self._zonotopes.values()), 0
        whole = join(parts, -1).reduced(self._inputs, _SYMBOLS)
        parts = split(whole, [part.centre.shape[1] for part in parts])
        self._zonotopes = dict(zip(self._zonotopes, parts, strict=True))


def sensitivity(jacobians: Box, duration: float) -> Ball:
    """(cells, size, size), from bounds (cells, stretches, size, size) on equally long stretches.

    Let M be the Jacobian's centre with its entries off the diagonal made positive, and R its
    radius. Term by term in the Dyson series, Φ is within exp((M + R) t) − exp(M t) of the centre's
    exponential.
    """
    centre, radius = (duration * part for part in jacobians.ball())
    is_usable = (centre.abs() + radius).sum(3).amax((1, 2)) < _LARGEST_EXPONENT
    centre, radius = (part.where(is_usable[:, None, None, None], 0) for part in (centre, radius))
    is_diagonal = torch.eye(centre.shape[-1], dtype=torch.bool, device=centre.device)
    positive = centre.where(is_diagonal, centre.abs())
    middle, least, most = torch.stack([centre, positive, positive + radius]).matrix_exp()
    spread = (most - least).abs() + TOLERANCE * most.abs()
    total = Ball(middle[:, 0], spread[:, 0].where(is_usable[:, None, None], math.nan))
    for stretch in range(1, centre.shape[1]):
        total = Ball(middle[:, stretch], spread[:, stretch]).matmul(total)
    return total


def _image(start: Zonotope, box: Ball, transition: Ball, centre_end: Box, end: Box) -> Zonotope:
    """The states at the flow's end, of those that start in both `start` and `box`.

    `centre_end` encloses the end of the box's centre, and `end` that of the whole box. An entry
    for which the sensitivity gains nothing is just that of `end`.
    """

    def times(matrix: Tensor, vector: Tensor) -> Tensor:
        return (matrix @ vector[..., None])[..., 0]

    reference, whole = centre_end.ball(), end.ball()
    centre = reference.centre + times(transition.centre, start.centre - box.centre)
    slack = reference.radius + times(transition.radius, box.radius)
    slack += times(transition.centre.abs(), start.slack + _ROUNDING * start.size)
    generators = start.generators @ transition.centre.mT
    gains = (slack < whole.radius) & (centre + generators.sum(1)).isfinite()
    return Zonotope(
        centre.where(gains, whole.centre),
        generators.where(gains[:, None], 0),
        slack.where(gains, whole.radius),
    )
