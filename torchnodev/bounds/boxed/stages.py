"""A graph cut at its flows: the layers between them, and the flows from box to box."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.linear import Sparse
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.boxed.programs import tightened_by_programs
from torchnodev.bounds.boxed.solver import multipliers
from torchnodev.bounds.crown.network import Network
from torchnodev.bounds.flows.affine import has_closed_form, solve_affine_flows
from torchnodev.bounds.forms import backward_form
from torchnodev.bounds.known_ranges import argument_box
from torchnodev.bounds.limits import MAX_DENSE
from torchnodev.bounds.monitor import Trail
from torchnodev.bounds.propagation import propagate
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Input, Node, Term
from torchnodev.graph.pruning import renumbered

# From the box at a flow's start to a box at its end.
BoxFlow = Callable[[Box, Deadline, Trail], Box]
# By field and duration. The matrices are large, and the methods for all labels share them.
_SOLVED: WeakKeyDictionary[Graph, dict[float, Graph]] = WeakKeyDictionary()


class Layers:
    """One node as a function of the nearest boxes before it: the input's and the flows' ends."""

    def __init__(self, graph: Graph, target: int, like: Tensor) -> None:
        node = graph.nodes[target]
        # A last activation's range over a box is exact, so it needs no relaxation.
        self._activation = node if isinstance(node, Elementwise) else None
        target = node.source if isinstance(node, Elementwise) else target
        self._leaves, layers = _between_flows(graph, target, like)
        self._network = Network(layers, like) if len(layers.nodes) > 1 else None

    def bound(
        self, known: Mapping[int, Box], deadline: Deadline, programs: bool, rows: int | None = None
    ) -> Box:
        """With `rows`, linear programs are solved only for that many first lower ends."""
        box = boxes.concatenate([known[leaf] for leaf in self._leaves], 1)
        if (network := self._network) is not None:
            output = network.graph.output
            relaxed = network.relax(box, deadline, tighten=True)
            box = relaxed.boxes[output]
            box = network.tightened(relaxed.lines, output, box, self._varying(box), deadline)
            if programs:
                wanted = self._varying(box).repeat(2, 1, 1)
                if rows is not None:
                    wanted[0, :, rows:] = wanted[1] = False
                box = tightened_by_programs(
                    network.graph, relaxed, box, wanted, multipliers, deadline
                )
        return self._activated(box)

    def _activated(self, box: Box) -> Box:
        node = self._activation
        return box if node is None else node.function.range(argument_box(node, box))

    def _varying(self, box: Box) -> Tensor:
        """The entries that a tighter box can change: not those of a ReLU that is off."""
        lower, upper = self._activated(box)
        return lower != upper


def box_flow(flow: Flow, like: Tensor) -> BoxFlow:
    """A proved way through a flow. If its field is affine, no box at its end is tighter."""
    shape = (flow.size,)
    graph = Graph((Input(flow.size), replace(flow, source=0)), 1, shape, shape)
    if not has_closed_form(flow):
        network = Network(graph, like)
        output = network.graph.output
        relax = partial(network.relax, tighten=False)
        return lambda start, deadline, trail: relax(start, deadline, trail=trail).boxes[output]
    solved, duration = _SOLVED.setdefault(flow.field, {}), flow.end - flow.start
    if duration not in solved:
        graph = solve_affine_flows(graph, like)
        if len(graph.nodes) > 2 and flow.size <= MAX_DENSE:
            # A box would wrap between the factors of a low-rank flow, so multiply them out.
            matrix = backward_form(graph.nodes, graph.output, range(1, len(graph.nodes)), like)
            graph = Graph((graph.nodes[0], matrix), 1, shape, shape)
        solved[duration] = graph
    return lambda start, deadline, _: propagate(solved[duration], start, deadline=deadline)


def _between_flows(graph: Graph, target: int, like: Tensor) -> tuple[list[int], Graph]:
    """The input and the flows that the target reads, and its graph in them, laid end to end."""
    needed, leaves, inner = {target}, [], []
    for index in range(target, -1, -1):
        if index in needed and isinstance(graph.nodes[index], Input | Flow):
            leaves.append(index)
        elif index in needed:
            inner.append(index)
            needed.update(graph.nodes[index].sources)
    leaves = leaves or [0]  # A constant reads nothing.
    sizes = [graph.nodes[leaf].size for leaf in leaves]
    total = sum(sizes)
    nodes: list[Node] = [Input(total)]
    places = {leaves[0]: 0}
    if len(leaves) > 1:
        stretches = torch.arange(total, device=like.device).split(sizes)
        for leaf, size, columns in zip(leaves, sizes, stretches, strict=True):
            selection = Sparse(like.new_ones(size), columns - columns[0], columns, size, total)
            places[leaf] = len(nodes)
            nodes.append(Affine(size, (Term(0, selection),)))
    for index in reversed(inner):
        places[index] = len(nodes)
        nodes.append(renumbered(graph.nodes[index], places))
    return leaves, Graph(tuple(nodes), places[target], (total,), (graph.nodes[target].size,))
