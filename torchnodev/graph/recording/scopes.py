"""Traces an ODE's field into a graph of its own."""

import math

import numpy as np
import torch

from torchnodev.arithmetic.linear import Sparse
from torchnodev.graph.builder import Builder, Shape, Symbols, is_from
from torchnodev.graph.nodes import Affine, Graph, Input, Node, Term
from torchnodev.graph.pruning import ancestors, renumbered
from torchnodev.graph.recording.branches import with_checks
from torchnodev.graph.recording.break_points import BreakPoint, Instant
from torchnodev.graph.recording.switches import Switches


class FieldScope:
    """The nodes that one call of a field adds to a builder.

    The state, the time and whatever the field reads from outside stand in as `Input` nodes, which
    `finish` joins into the one input of an autonomous field. The call stands for the times from
    `begin` to its break point, or else to `limit`.
    """

    def __init__(self, builder: Builder, shape: Shape, begin: Instant, limit: float) -> None:
        self._builder = builder
        self.first = len(builder.nodes)
        self.state = builder.append(Input(math.prod(shape)), shape)
        builder.finite_nodes.append(self.first)
        self.time_node = len(builder.nodes)
        self.time = builder.append(Input(1), ())
        # The addresses of the tensors that the field is called with.
        self.arguments: set[int] = set()
        # The addresses of the tensors that this call of the field has computed.
        self.results: set[int] = set()
        self.break_point = BreakPoint(builder, self.time_node, begin, limit)
        self.switches = Switches(builder, self.break_point)
        self._stand_ins: dict[int, int] = {}
        self._captured: dict[int, Symbols] = {}

    def capture(self, symbols: Symbols, outer_nodes: list[int]) -> Symbols:
        """The symbols, with stand-ins for the entries of nodes from outside the field."""
        outer = is_from(symbols, outer_nodes)
        wanted = symbols[outer].tolist()
        new = [symbol for symbol in dict.fromkeys(wanted) if symbol not in self._stand_ins]
        if new:
            stand_ins = self._builder.append(Input(len(new)), (len(new),))
            self._captured[len(self._builder.nodes) - 1] = np.array(new, np.int64)
            self._stand_ins.update(zip(new, stand_ins.tolist(), strict=True))
        inner = symbols.copy()
        inner[outer] = [self._stand_ins[symbol] for symbol in wanted]
        return inner

    def finish(self, derivative: Symbols, dtype: torch.dtype) -> tuple[Graph, bool, Symbols]:
        """The field, whether time is one of its states, and the values of those that follow."""
        builder = self._builder
        derivative = with_checks(builder, derivative, self.first)
        output = builder.node(derivative)
        live = ancestors(builder.nodes, [output])
        is_timed = self.time_node in live
        captures = [node for node in self._captured if node in live]
        inputs = [self.first, *([self.time_node] if is_timed else []), *captures]
        captured = np.concatenate([np.zeros(0, np.int64), *(self._captured[n] for n in captures)])
        size = sum(builder.nodes[node].size for node in inputs)
        nodes: list[Node] = [Input(size)]
        places = {self.first: 0}
        if len(inputs) > 1:
            # Time has the derivative 1, and captured values have 0.
            rates = np.zeros(size, np.int64)
            rates[: derivative.size] = derivative.ravel()
            if is_timed:
                rates[derivative.size] = builder.symbols(1.0)
            output = builder.node(rates)
            live = ancestors(builder.nodes, [output])
            offset = 0
            for node in inputs:
                if node in live:
                    places[node] = len(nodes)
                    nodes.append(self._slice(offset, builder.nodes[node].size, size))
                offset += builder.nodes[node].size
        for node in sorted(live.difference(inputs)):
            places[node] = len(nodes)
            nodes.append(renumbered(builder.nodes[node], places))
        return Graph(tuple(nodes), places[output], (size,), (size,), dtype), is_timed, captured

    def _slice(self, offset: int, size: int, total: int) -> Affine:
        rows = torch.arange(size, device=self._builder.device)
        ones = torch.ones_like(rows, dtype=torch.float64)
        return Affine(size, (Term(0, Sparse(ones, rows, rows + offset, size, total)),))
