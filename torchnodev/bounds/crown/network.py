"""A graph relaxed over some cells: a box and two lines for every node."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchnodev.arithmetic.linear import Dense
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import Box
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.crown.backward import Lines, Relaxer, lower_bounds
from torchnodev.bounds.crown.rows import DenseRows, SparseRows
from torchnodev.bounds.flows.affine import solve_affine_flows
from torchnodev.bounds.flows.box_steps import box_steps
from torchnodev.bounds.flows.relaxed.march import RelaxedFlow
from torchnodev.bounds.fusion import fuse
from torchnodev.bounds.limits import CHUNK_ENTRIES, SMALL_STATE
from torchnodev.bounds.method import narrowed
from torchnodev.bounds.monitor import Monitor, Trail
from torchnodev.bounds.norm_balls import image_on_balls
from torchnodev.bounds.propagation import node_box
from torchnodev.bounds.trajectories import times_of
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product, is_relu

_SPARSE_ROWS = 2048  # At a time.
_SPARSE_FROM = 256  # Narrower graphs are quicker with dense rows.


class Relaxed(NamedTuple):
    boxes: dict[int, Box]
    lines: dict[int, Lines]


class Network:
    """The fused graph, with all that does not depend on the cells."""

    def __init__(self, graph: Graph, like: Tensor) -> None:
        self.graph = graph = fuse(solve_affine_flows(graph, like), like)
        self.relaxer = Relaxer(graph)
        self.widest = graph.widest
        flows = {flow.field: flow for flow in graph.flows}
        small = [flow for flow in flows.values() if flow.size <= SMALL_STATE]
        self._flows = {
            flow.field: RelaxedFlow(flow.field, graph.horizon, len(small), like) for flow in small
        }
        self._fields = {field: fuse(field, like) for field in flows}
        # The nodes whose box shapes a relaxation, and whether only ReLUs read it.
        self.shaping: dict[int, bool] = {}
        self.has_relus = any(map(is_relu, graph.nodes))
        self._local, self._exact = [True], [True]
        for node in graph.nodes[1:]:
            if not isinstance(node, Affine):
                for source in node.sources:
                    self.shaping[source] = self.shaping.get(source, True) and is_relu(node)
            maps = [term.map for term in node.terms] if isinstance(node, Affine) else []
            mixes = isinstance(node, Flow) or any(isinstance(linear, Dense) for linear in maps)
            self._local.append(not mixes and all(self._local[source] for source in node.sources))
            self._exact.append(self._has_exact_box(node))

    def _has_exact_box(self, node: object) -> bool:
        """Whether interval propagation already gives the tightest box."""
        if not isinstance(node, Affine) or len(node.terms) != 1:
            return False
        source, linear = node.terms[0]
        return source == 0 or (linear.fan_in == 1 and self._exact[source])

    def is_sparse(self, index: int) -> bool:
        """Whether a node's entries are better bounded with sparse rows."""
        return self._local[index] and self.widest >= _SPARSE_FROM

    def relax(
        self, cells: Box, deadline: Deadline, *, tighten: bool, trail: Trail | None = None
    ) -> Relaxed:
        """Boxes come from intervals, and with `tighten` also from backward passes."""
        known, relaxer = {0: cells}, self.relaxer
        lines = {0: relaxer.input(cells)}
        for index, node in enumerate(self.graph.nodes[1:], 1):
            deadline.check()
            if isinstance(node, Flow):
                monitor = None if trail is None else trail.monitor(node)
                known[index], lines[index] = self._flow(node, known[node.source], deadline, monitor)
                continue
            known[index] = image_on_balls(node, known, cells, node_box(node, known))
            match node:
                case Affine():
                    lines[index] = relaxer.affine(node, known)
                case Elementwise():
                    lines[index] = relaxer.elementwise(node, known[node.source])
                case Product():
                    lines[index] = relaxer.product(node, known[node.left], known[node.right])
            if tighten and isinstance(node, Affine) and index in self.shaping:
                box = known[index]
                wanted = ~((box.lower >= 0) | (box.upper <= 0)) | (not self.shaping[index])
                known[index] = self.tightened(lines, index, box, wanted, deadline)
        return Relaxed(known, lines)

    def tightened(
        self, lines: dict[int, Lines], index: int, box: Box, wanted: Tensor, deadline: Deadline
    ) -> Box:
        """A node's box, with the `wanted` entries bounded by backward passes."""
        if self._exact[index] or not wanted.any():
            return box
        ends = torch.stack([box.lower, -box.upper])
        size, signs = ends.shape[2], ends.new_tensor([1.0, -1.0])
        if self.is_sparse(index) and not ends.requires_grad:
            for part in wanted.expand_as(ends).nonzero().split(_SPARSE_ROWS):
                sides, cells, entries = places = part.unbind(1)
                rows = SparseRows.units(cells, entries, signs[sides], size)
                ends[places] = ends[places].fmax(lower_bounds(lines, index, rows, deadline)[0])
            return Box(ends[0], -ends[1])
        chosen = wanted.byte().topk(int(wanted.sum(1).max()), sorted=False).indices
        for entries in chosen.split(max(CHUNK_ENTRIES // (len(wanted) * self.widest), 1), 1):
            units = one_hot(entries, size).to(ends.dtype)
            found, _ = lower_bounds(
                lines, index, DenseRows(torch.cat([units, -units], 1)), deadline
            )
            places = entries.expand(2, -1, -1)
            ends = ends.scatter(
                2, places, ends.gather(2, places).fmax(torch.stack(found.chunk(2, 1)))
            )
        return Box(ends[0], -ends[1])

    def _flow(
        self, node: Flow, start: Box, deadline: Deadline, monitor: Monitor | None
    ) -> tuple[Box, Lines]:
        duration = node.end - node.start
        if node.field in self._flows:
            flow, times, monomials = self._flows[node.field], times_of(node), Monomials(start)
            end = flow(Zonotope.from_box(start), times, monomials, deadline, monitor).states
            box = monomials.hull(end)
            # Box steps can pass a bounded field, such as one that ends in a normalisation.
            if len(lost := (~box.is_finite()).nonzero()[:, 0]):
                coarse = box_steps(self._fields[node.field], start.take(lost), duration, deadline)
                box, (centre, radius) = narrowed(box, lost, coarse), coarse.ball()
                end = Zonotope(
                    end.centre.index_copy(0, lost, centre),
                    end.generators.index_fill(0, lost, 0),
                    end.slack.index_copy(0, lost, radius),
                )
            return box, self.relaxer.flow(node, start, end)
        box = box_steps(self._fields[node.field], start, duration, deadline, monitor)
        return box, self.relaxer.leaf(box)
