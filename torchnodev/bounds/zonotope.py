"""The method `zonotope`: affine arithmetic through layers, and the relaxed flow through ODEs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import Ball, Box
from torchnodev.arithmetic.zonotope import Zonotope, combination, join, relax_product, split
from torchnodev.bounds.affine import box_image, zonotope_image
from torchnodev.bounds.flows.affine import solve_affine_flows
from torchnodev.bounds.flows.relaxed.march import RelaxedFlow
from torchnodev.bounds.flows.trajectories import join_flows, times_of
from torchnodev.bounds.limits import CHUNK_ENTRIES, require_entries
from torchnodev.bounds.method import Bounds, LinearPart, Method, concatenate
from torchnodev.bounds.monitor import Trail
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Node, Product
from torchnodev.graph.rewriting import expiring


class ZonotopeMethod(Method):
    def __init__(self, graph: Graph, like: Tensor) -> None:
        self.graph = join_flows(solve_affine_flows(graph, like), like)
        fields = self.graph.with_fields[1:]
        self.flows = {field: RelaxedFlow(field, graph.horizon, like) for field in fields}
        self.expiring = expiring(self.graph)
        self.widest = self.graph.widest
        require_entries(graph.input_size * self.widest, "A zonotope of this model")
        self.chunk = max(CHUNK_ENTRIES // (self.widest * (graph.input_size + 256)), 1)
        self.batch = min(
            self.batch, 4 * self.chunk, *(8 * flow.plan.cells for flow in self.flows.values())
        )

    def bound(self, cells: Box, deadline: Deadline) -> Bounds:
        monomials = Monomials(cells, wanted=bool(self.flows))
        parts = cells.chunks(self.chunk)
        return concatenate([_Walk(self, part, monomials, deadline).run() for part in parts])


@dataclass
class _Value:
    """A node's set. `known` is a second enclosure, which keeps such facts as relu ≥ 0."""

    zonotope: Zonotope
    known: Box | None = None

    @cached_property
    def box(self) -> Box:
        hull = self.zonotope.hull()
        return hull if self.known is None else boxes.intersect(hull, self.known)


class _Walk:
    """One pass over the graph. All live values share one list of symbols, the inputs' first."""

    def __init__(
        self, method: ZonotopeMethod, cells: Box, monomials: Monomials, deadline: Deadline
    ) -> None:
        self.method, self.monomials, self.deadline = method, monomials, deadline
        self.protected = monomials.places.stop
        self.inputs = method.graph.input_size
        self.values = {0: _Value(Zonotope.from_box(cells), cells)}
        self.blame = torch.zeros_like(cells.lower)
        self.units = 0  # The nonlinear ones since symbols were last dropped.
        self.trail = Trail(cells, slopes=True)
        self.ones = cells.lower.new_ones(len(cells.lower), 1)

    def run(self) -> Bounds:
        graph = self.method.graph
        for index, node in enumerate(graph.nodes[1:], 1):
            self.deadline.check()
            self.values[index] = self._value(node)
            for source in self.method.expiring[index]:
                del self.values[source]
        output = self.values[graph.output]
        slopes = output.zonotope.padded(max(self.inputs, output.zonotope.symbols))
        linear = LinearPart(slopes[:, : self.inputs].detach(), self.blame)
        box = self.monomials.hull(output.zonotope)
        box = box if output.known is None else boxes.intersect(box, output.known)
        return self.trail.complete(Bounds(box, linear))

    def _value(self, node: Node) -> _Value:
        match node:
            case Affine():
                return self._affine(node)
            case Elementwise():
                self._make_room(node.size)
                source = self.values[node.source]
                slope, offset, radius = node.function.relax(source.box)
                known = node.function.range(source.box)
                return self._relaxed([(slope, source.zonotope)], Ball(offset, radius), known)
            case Product():
                self._make_room(node.size)
                left, right = self.values[node.left], self.values[node.right]
                first, second, rest = relax_product(left.box, right.box)
                terms = [(first, left.zonotope), (second, right.zonotope)]
                return self._relaxed(terms, rest, boxes.multiply(left.box, right.box))
        assert isinstance(node, Flow)
        self._reduce(min(64 + 8 * node.field.input_size, 1536))
        start = self.values[node.source].zonotope
        # The flow's new symbols must come after every symbol that a live value uses.
        start = Zonotope(start.centre, start.padded(self._symbols()), start.slack)
        flow, monitor = self.method.flows[node.field], self.trail.monitor(node)
        end, blame = flow(start, times_of(node), self.monomials, self.deadline, monitor)
        self.blame += blame
        return _Value(end)

    def _affine(self, node: Affine) -> _Value:
        sources = {source: self.values[source] for source in node.sources}
        image = zonotope_image(node, {i: value.zonotope for i, value in sources.items()}, self.ones)
        image = image.with_slack_as_symbols(self._symbols())
        if all(value.known is None for value in sources.values()):
            return _Value(image)
        return _Value(image, box_image(node, {i: v.box for i, v in sources.items()}, self.ones))

    def _relaxed(self, terms: list[tuple[Tensor, Zonotope]], offset: Ball, known: Box) -> _Value:
        image = combination(terms, offset)
        with torch.no_grad():
            harm = offset.radius / (image.spread + image.slack).sum(1, keepdim=True)
            for _, source in terms:
                feeds = source.generators[:, : self.inputs].abs()
                share = feeds @ (harm / source.spread)[..., None]
                self.blame[:, : feeds.shape[1]] += share[..., 0].nan_to_num(0.0, 0.0)
        return _Value(image.with_slack_as_symbols(self._symbols()), known)

    def _symbols(self) -> int:
        return max([self.protected, *(value.zonotope.symbols for value in self.values.values())])

    def _make_room(self, fresh: int) -> None:
        """Keep time and memory linear in the length of the graph."""
        budget = min(256 + 4 * self.method.widest, 2**25 // self.method.widest)
        # By the graph's units and not by the symbols, whose number depends on the other cells.
        self.units += fresh
        if self.units > budget // 2:
            self.units = 0
            self._reduce(3 * budget // 2)
        require_entries((self._symbols() + fresh) * fresh, "A zonotope of this model")

    def _reduce(self, most: int) -> None:
        """Drop symbols from all live values together, so that the others keep their meaning."""
        if self._symbols() <= self.protected + most:
            return
        parts = [value.zonotope for value in self.values.values()]
        whole = join(parts, -1).reduced(self.protected, most)
        whole = whole.with_slack_as_symbols(whole.symbols)
        parts = split(whole, [part.centre.shape[1] for part in parts])
        for (index, value), part in zip(list(self.values.items()), parts, strict=True):
            self.values[index] = _Value(part, value.known)
