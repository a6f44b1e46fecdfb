"""Refuses a model or field that reads what its earlier calls have left behind.

A call may store things: a context for its field, a log, a cache of a constant. So a model that is
seen to do that is recorded several times in a row, and so is each field. Every call must give the
same graph as the first.
"""

import traceback
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.builder import Builder, nodes_of
from torchnodev.graph.checks.purity import is_count
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.libraries.calls import SolverCall
from torchnodev.graph.nodes import Graph, Input, Node
from torchnodev.graph.pruning import ancestors, renumbered
from torchnodev.graph.reachable import slots
from torchnodev.graph.recording.disturbances import RecordedDisturbances
from torchnodev.graph.recording.pieces import Piece
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.recording.run import Model, record_call
from torchnodev.graph.recording.solves import RecordedSolves
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.snapshot import Writes

_FEWEST_FIELD_CALLS = 3
_FEWEST_MODEL_CALLS = 2
_STATE = "keeps a state from call to call"


def require_same_graph_at_every_call(
    model: Model, point: Tensor, writes: Writes, gradients: bool
) -> None:
    """Raises `Refusal` where it knows no line of the user's that reads the state."""
    recorder = Recorder(Builder(point.device, gradients), writes)
    recorder.expired_reads = {}
    first = None
    for _ in _calls(model, recorder, _FEWEST_MODEL_CALLS):
        try:
            with torch.set_grad_enabled(gradients):
                solves, disturbances = _RepeatedSolves(recorder), RecordedDisturbances(recorder)
                graph, input_node = record_call(model, point, recorder, solves, disturbances)
        except UnsupportedModelError as error:
            if not recorder.expired_reads or _STATE in str(error):
                raise
            # A single call was followed, so what stops this one comes from an earlier call.
            stack = traceback.extract_tb(error.__traceback__)
            raise _keeps_a_state("it").located(stack=stack) from None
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

    def _pieces(
        self, call: SolverCall, instants: list[float], earlier: Tensor | None = None
    ) -> list[Piece]:
        """Each round goes through all pieces, as a solver may go back to an earlier one."""
        first = None
        for _ in _calls(call.field, self._recorder, _FEWEST_FIELD_CALLS):
            latest = super()._pieces(call, instants, earlier)
            earlier = latest[-1].value
            read = np.concatenate([np.zeros(1, np.int64), *(piece.captured for piece in latest)])
            with self._recorder.unobserved():
                nodes = self._builder.nodes
                fields = [(fingerprint(piece.field), piece.end) for piece in latest]
                form = fields, _form(nodes, 0, nodes_of(read))
            if form != (first := first or form):
                _refuse(self._recorder, "an ODE's field", ancestors(nodes, nodes_of(read)))
        return latest


def _calls(function: object, recorder: Recorder, fewest: int) -> Iterator[None]:
    """Yields before each call that is needed to see what the function remembers."""
    held: dict[object, tuple[Tensor, Tensor]] = {}
    for number in count(1):
        yield
        with recorder.unobserved():
            before, held = held, _constants(function, recorder)
        # While traced values replace constants, a delay line is filling up.
        if number >= fewest and len(held) >= len(before):
            break
    with recorder.unobserved():
        changing = [
            tensor
            for place, (tensor, copy) in held.items()
            if place in before and not is_count(tensor) and _differ(copy, before[place][1])
        ]
        # Such a tensor may be read only after many calls, so the last call finds it unknown.
        for tensor in changing:
            unknown = recorder.builder.append(Input(tensor.numel()), tensor.shape)
            recorder.memory.write(tensor, unknown)
            recorder.expire(nodes_of(unknown))
    if changing:
        yield


def _constants(function: object, recorder: Recorder) -> dict[object, tuple[Tensor, Tensor]]:
    """Each tensor that the function holds and that is not traced, and a copy of it, by place."""
    return {
        id(value) if isinstance(holder, tuple) else (id(holder), key): (
            value,
            value.detach().clone(),
        )
        for holder, key, value in slots(function)
        if isinstance(value, Tensor)
        and value.layout is torch.strided
        and not recorder.memory.holds(value)
    }


def _differ(new: Tensor, old: Tensor) -> bool:
    return new.numel() > 0 and not (new.is_meta or torch.equal(new.nan_to_num(), old.nan_to_num()))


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


def _keeps_a_state(holder: str) -> Refusal:
    return Refusal(
        f"{holder} {_STATE}",
        "Make it a function of its input and t alone, and any memory a part of the ODE's state.",
    )


def _refuse(recorder: Recorder, holder: str, live: Iterable[int]) -> NoReturn:
    refusal, reads = _keeps_a_state(holder), recorder.expired_reads or {}
    for node in sorted(reads.keys() & live):
        recorder.refusal = refusal.located(stack=reads[node])
        raise recorder.refusal
    raise refusal
