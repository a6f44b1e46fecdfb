"""Refuses a model or field that reads what its earlier calls have left behind.

A call may store things: a context for its field, a log, a cache of a constant. So a model that is
seen to do that is recorded several times in a row, and so is each field. Every call must give the
same graph as the first.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.libraries.calls import SolverCall
from torchnodev.graph.nodes import Graph, Input, Node
from torchnodev.graph.preservation import Writes
from torchnodev.graph.pruning import ancestors, renumbered
from torchnodev.graph.reachable import slots
from torchnodev.graph.recording.builder import Builder, nodes_of
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.recording.run import Model, record_call
from torchnodev.graph.recording.solves import FieldCall, RecordedSolves
from torchnodev.graph.refusals import Refusal

_FEWEST_FIELD_CALLS = 3
_FEWEST_MODEL_CALLS = 2


def require_same_graph_at_every_call(
    model: Model, point: Tensor, writes: Writes, gradients: bool
) -> None:
    """Raises `Refusal` where it knows no line of the user's that reads the state."""
    recorder = Recorder(Builder(point.device, gradients), writes)
    recorder.expired_reads = {}
    first = None
    for _ in _calls(model, recorder, _FEWEST_MODEL_CALLS):
        with torch.set_grad_enabled(gradients):
            graph, input_node = record_call(model, point, recorder, _RepeatedSolves(recorder))
        varying = _descendants(graph.nodes, input_node)
        # A solve that does not depend on the input may be cached.
        roots = [graph.output, *(s for part in graph.solves for s in part.states if s in varying)]
        form = _form(graph.nodes, input_node, roots)
        if form != (first := first or form):
            _refuse(recorder, "it", ancestors(graph.nodes, roots))
        recorder.expire(varying)
        recorder.expired_reads.clear()


class _RepeatedSolves(RecordedSolves):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__(recorder, at_probes=False)

    def _field(
        self, call: SolverCall, instants: list[float], earlier: Tensor | None = None
    ) -> FieldCall:
        first = None
        for _ in _calls(call.field, self._recorder, _FEWEST_FIELD_CALLS):
            latest = super()._field(call, instants, earlier)
            earlier = latest.value
            read = np.concatenate([np.zeros(1, np.int64), *latest.extras[latest.field.is_timed :]])
            with self._recorder.unobserved():
                nodes = self._builder.nodes
                form = fingerprint(latest.field.graph), _form(nodes, 0, nodes_of(read))
            if form != (first := first or form):
                _refuse(self._recorder, "an ODE's field", ancestors(nodes, nodes_of(read)))
        return latest


def _calls(function: object, recorder: Recorder, fewest: int) -> Iterator[int]:
    """Goes on while traced values replace constants, as in a delay line that is filling up."""
    constants = None
    for number in count(1):
        yield number
        before = constants
        held = [slot.value for slot in slots(function) if isinstance(slot.value, Tensor)]
        constants = sum(not recorder.memory.holds(tensor) for tensor in held)
        if number >= fewest and before is not None and constants >= before:
            return


def _descendants(nodes: Sequence[Node], root: int) -> set[int]:
    found = {root}
    for index in range(root + 1, len(nodes)):
        if not found.isdisjoint(nodes[index].sources):
            found.add(index)
    return found


def _form(nodes: Sequence[Node], input_node: int, roots: list[int]) -> str:
    """A hash of how the roots are computed, whatever the order in which nodes were recorded."""
    order, places = [input_node], {input_node: 0}
    pending = roots[::-1]
    while pending:
        if (index := pending.pop()) not in places:
            places[index] = len(order)
            order.append(index)
            pending += nodes[index].sources
    parts = [renumbered(nodes[index], places) for index in order]
    # The input of an earlier call is not the same value as this one's.
    others = tuple(index for index in order[1:] if isinstance(nodes[index], Input))
    return fingerprint(Graph(tuple(parts), 0, tuple(places[root] for root in roots), others))


def _refuse(recorder: Recorder, subject: str, live: Iterable[int]) -> NoReturn:
    refusal = Refusal(
        f"{subject} keeps a state from call to call",
        "Make it a function of its input and t alone, and any memory a part of the ODE's state.",
    )
    reads = recorder.expired_reads or {}
    for node in sorted(reads.keys() & live):
        recorder.refusal = refusal.located(stack=reads[node])
        raise recorder.refusal
    raise refusal
