"""A graph whose disturbances are further inputs: piecewise constant signals, and fresh values.

Each of its runs is one that the model can make. It makes only some of them, so it gives no bound.
"""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Sparse
from torchnodev.arithmetic.rounding import Box, gamma
from torchnodev.graph.nodes import Affine, Channel, Disturbed, Flow, Graph, Input, Node, Term
from torchnodev.graph.pruning import renumbered, with_nodes
from torchnodev.nn.disturbance import Signal, piece_at

_MOST_VALUES = 2**15  # A signal with many entries gets fewer pieces.
# Times of flows, and of fixed steps, that are closer than this share of their size are one time.
_SAME_TIME, _SAME_STEP = 1e-13, 5e-7


class _Block(NamedTuple):
    """The inputs that hold one disturbance's values, of which there are `length`."""

    channel: Channel
    first: int
    length: int
    edges: Tensor | None


class SignalGraph:
    """`graph` takes the model's inputs and then the values, which lie in the flat box `bounds`.

    A signal has about so many `pieces` over the flows that read it, and at least one in each.
    """

    def __init__(self, model: Graph, pieces: int) -> None:
        self.inputs = self._size = model.input_size
        self._blocks: dict[int, _Block] = {}
        for number, readings in sorted(_readings(model).items()):
            channel = _common_channel([node.channel for node, _ in readings])
            size, edges = len(channel.centre), None
            count = max(node.call for node, _ in readings) + 1
            if channel.is_timed:
                edges = _edges(readings, max(min(pieces, _MOST_VALUES // size), 1))
                count = len(edges) - 1
            self._blocks[number] = _Block(channel, self._size, count, edges)
            self._size += count * size
        ends = [
            [end.flatten().repeat(count) for end in (channel.lower, channel.upper)]
            for channel, _, count, _ in self._blocks.values()
        ]
        self.bounds = Box(*map(torch.cat, zip(*ends, strict=True)))
        self._like = self.bounds.lower
        self._fields: dict[Graph, Graph] = {}
        self.graph = self._rebuilt(model)

    def widened(self, cells: Box) -> Box:
        """(cells, inputs) boxes, each with the values' box beside it."""
        pairs = zip(cells, self.bounds, strict=True)
        return Box(*(torch.cat([own, more.expand(len(own), -1)], 1) for own, more in pairs))

    def signals(self, point: Tensor) -> tuple[Signal, ...]:
        """Those in a flat input of `graph`."""
        signals = []
        for number, (channel, first, count, edges) in self._blocks.items():
            values = point[first : first + count * len(channel.centre)]
            signals.append(Signal(number, values.reshape(count, *channel.lower.shape), edges))
        return tuple(signals)

    def _rebuilt(self, model: Graph) -> Graph:
        nodes: list[Node] = [Input(self._size), self._copied(0, self._size, self.inputs)]
        places = {0: 1}
        cuts: dict[int, list[tuple[float, int]]] = {}  # The times and nodes within each flow.
        for index, node in enumerate(model.nodes[1:], 1):
            node = renumbered(node, places)
            if isinstance(node, Disturbed):
                node = self._units([node], 0.0, 0)
            elif isinstance(node, Flow) and node.field.disturbances:
                cuts[index] = self._add_pieces(node, nodes)
                node = self._copied(len(nodes) - 1, nodes[-1].size, node.size)
            places[index] = len(nodes)
            nodes.append(node)
        solves = []
        for solve in model.solves:
            marks: list[tuple[float, int]] = []
            for time, state in zip(solve.times, solve.states, strict=True):
                # A solve may start from a flow of the one before it.
                is_cut = marks and solve.semantics == "flow" and state in cuts
                marks += cuts[state] if is_cut else [(time, places[state])]
            times, states = zip(*marks, strict=True)
            solves.append(replace(solve, times=times, states=states))
        graph = with_nodes(model, nodes, places)
        return replace(graph, input_shape=(self._size,), solves=tuple(solves))

    def _add_pieces(self, flow: Flow, nodes: list[Node]) -> list[tuple[float, int]]:
        """Appends a flow for each stretch in which the signals stand still. Gives their ends."""
        field, source, ends = self._holding(flow.field), flow.source, []
        for start, end in pairwise([flow.start, *self._jumps(flow), flow.end]):
            held = self._units(flow.field.disturbances, start / 2 + end / 2, flow.size)
            state = self._copy(source, nodes[source].size, flow.size, held.size)
            nodes.append(replace(held, terms=(state, *held.terms)))
            nodes.append(Flow(held.size, len(nodes) - 1, field, start, end))
            source = len(nodes) - 1
            ends.append((end, source))
        return ends

    def _jumps(self, flow: Flow) -> list[float]:
        """The flow's own times at which a signal that it reads may jump."""
        times = []
        for node in flow.field.disturbances:
            edges = self._blocks[node.channel.number].edges
            assert edges is not None
            if node.rate:
                own = (edges - node.time) / node.rate
                times += own[(own > flow.start) & (own < flow.end)].tolist()
        gap = _SAME_TIME * max(abs(flow.start), abs(flow.end))
        return [time for time in _distinct(times, gap) if flow.start + gap < time < flow.end - gap]

    def _units(self, nodes: list[Disturbed], time: float, zeros: int) -> Affine:
        """Some zeros, then what the nodes are at a time of their field's."""
        columns = []
        for node in nodes:
            block, place = self._blocks[node.channel.number], node.call
            if block.edges is not None:
                moment = block.edges.new_tensor(node.time + node.rate * time)
                place = int(piece_at(block.edges, moment))
            columns.append(block.first + place * node.size + self._range(node.size))
        centre = torch.cat([node.channel.centre for node in nodes])
        radius = torch.cat([node.channel.radius for node in nodes])
        weight, size = (1 / radius).nan_to_num(0, 0), zeros + len(radius)
        rows, error = zeros + self._range(len(radius)), weight * gamma(2)
        linear = Sparse(weight, rows, torch.cat(columns), size, self._size, error=error)
        bias = torch.nn.functional.pad(-centre * weight, (zeros, 0))
        return Affine(size, (Term(0, linear),), bias, bias.abs() * gamma(3))

    def _holding(self, field: Graph) -> Graph:
        """The field with a further state, of derivative 0, for each entry of a disturbance."""
        if field not in self._fields:
            first = field.input_size
            size = first + sum(node.size for node in field.disturbances)
            nodes: list[Node] = [Input(size), self._copied(0, size, first)]
            places = {index: index + 1 for index in range(len(field.nodes))}
            for node in field.nodes[1:]:
                if isinstance(node, Disturbed):
                    nodes.append(self._copied(0, size, node.size, first))
                    first += node.size
                else:
                    nodes.append(renumbered(node, places))
            rates = self._copy(places[field.output], field.input_size, field.input_size, size)
            nodes.append(Affine(size, (rates,)))
            self._fields[field] = Graph(tuple(nodes), len(nodes) - 1, (size,), (size,), field.dtype)
        return self._fields[field]

    def _copied(self, source: int, inputs: int, count: int, first: int = 0) -> Affine:
        return Affine(count, (self._copy(source, inputs, count, count, first),))

    def _copy(self, source: int, inputs: int, count: int, outputs: int, first: int = 0) -> Term:
        """`count` entries of the source from its `first`, as the first of the outputs."""
        rows = self._range(count)
        return Term(source, Sparse(self._like.new_ones(count), rows, rows + first, outputs, inputs))

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self._like.device)


def _readings(model: Graph) -> dict[int, list[tuple[Disturbed, Flow | None]]]:
    """By the number of a disturbance, its nodes, each with the flow in whose field it stands."""
    readings = defaultdict[int, list[tuple[Disturbed, Flow | None]]](list)
    for flow in (None, *model.flows):
        for node in (model if flow is None else flow.field).disturbances:
            readings[node.channel.number].append((node, flow))
    return readings


def _common_channel(channels: list[Channel]) -> Channel:
    """With the bounds that all calls allow, should a model change them as it runs."""
    lower = torch.stack([channel.lower for channel in channels]).amax(0)
    upper = torch.stack([channel.upper for channel in channels]).amin(0)
    return replace(channels[0], lower=lower, upper=upper)


def _edges(readings: list[tuple[Disturbed, Flow | None]], pieces: int) -> Tensor:
    """The first and the last time at which a signal is read, and between them its jumps."""
    spans, instants = set[tuple[float, float]](), list[float]()
    for node, flow in readings:
        if flow is None or not node.rate:
            instants.append(node.time)
        else:
            start, end = sorted(node.time + node.rate * time for time in (flow.start, flow.end))
            spans.add((start, end))
    ends = [*instants, *(end for span in spans for end in span)]
    size = max(map(abs, ends))
    # Far from each fixed step, whose time a run in another dtype rounds differently.
    steps = _distinct(instants, _SAME_STEP * size)
    edges = [min(ends), max(ends), *(a / 2 + b / 2 for a, b in pairwise(steps))]
    total = math.fsum(end - start for start, end in spans)
    for start, end in spans:
        count = max(round(pieces * (end - start) / total), 1) if total else 1
        # In float32, so that they show the same rounding as the times of a float32 solve.
        inner = np.linspace(start, end, count + 1)[1:-1].astype(np.float32).tolist()
        edges += [start, end, *(time for time in inner if start < time < end)]
    edges = _distinct(edges, _SAME_TIME * size)
    return torch.tensor(edges if len(edges) > 1 else 2 * edges, dtype=torch.float64)


def _distinct(times: list[float], gap: float) -> list[float]:
    """Ascending, and without those that follow the one before within the gap."""
    kept: list[float] = []
    for time in sorted(times):
        if not kept or time - kept[-1] > gap:
            kept.append(time)
    return kept
