"""One run of the model, recorded as a graph."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.errors import SpecificationError, TorchNODEVError
from torchnodev.graph.builder import Builder
from torchnodev.graph.libraries.interception import intercepting
from torchnodev.graph.nodes import Graph, Input
from torchnodev.graph.pruning import starting_at
from torchnodev.graph.recording.branches import checked_output
from torchnodev.graph.recording.disturbances import RecordedDisturbances
from torchnodev.graph.recording.leaks import LeakGuard
from torchnodev.graph.recording.outcomes import NeedsRealOutcomes, Outcomes
from torchnodev.graph.recording.periods import RecordedPeriods
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.recording.solves import RecordedSolves, TracedField
from torchnodev.graph.refusals import Refusal, model_failure
from torchnodev.graph.snapshot import Writes
from torchnodev.nn.closed_loop import ClosedLoop, runner
from torchnodev.nn.disturbance import reader

Model = Callable[[Tensor], Any]


class Recording(NamedTuple):
    graph: Graph
    fields: list[tuple[TracedField, ...]]
    differentiable: bool
    # Whether a field has written to, or differentiated by, a tensor that outlasts its call.
    field_reaches_out: bool
    # Whether a flow does not depend on the input.
    has_constant_flow: bool
    # Whether the pieces of a field have left different values behind.
    has_leftovers: bool
    # The dtype of each resize that would pick other entries in another dtype.
    deciding_dtypes: list[torch.dtype]
    # For each `ClosedLoop`, whether its later periods are copies in all of its calls.
    copied_loops: dict[ClosedLoop, bool]
    outcomes: Outcomes


def record(
    model: Model,
    point: Tensor,
    writes: Writes,
    *,
    differentiable: bool = False,
    at_probes: bool = False,
    copies_periods: bool = False,
) -> Recording:
    builder = Builder(point.device, differentiable)
    recorder = Recorder(builder, writes)
    solves = RecordedSolves(recorder, at_probes)
    disturbances = RecordedDisturbances(recorder)
    periods = RecordedPeriods(recorder, solves, disturbances.calls)
    with runner.set_to(periods.run if copies_periods else None):
        graph = starting_at(*record_call(model, point, recorder, solves, disturbances))
    return Recording(
        graph,
        solves.fields,
        differentiable,
        recorder.field_reaches_out,
        solves.has_constant_flow,
        bool(solves.leftovers),
        builder.deciding_dtypes,
        periods.is_copied,
        recorder.branches.outcomes,
    )


def record_call(
    model: Model,
    point: Tensor,
    recorder: Recorder,
    solves: RecordedSolves,
    disturbances: RecordedDisturbances,
) -> tuple[Graph, int]:
    """All the recorder's nodes after one more call, and the place of that call's input."""
    builder = recorder.builder
    try:
        input_node = len(builder.nodes)
        symbols = builder.append(Input(point.numel()), point.shape)
        builder.finite_nodes.append(input_node)
        argument = point.clone()
        recorder.memory.create(argument, symbols)
        with reader.set_to(disturbances.read):
            result = _run(model, argument, recorder, solves)
        parts = [recorder.symbols(tensor).ravel() for tensor in output_tensors(result)]
        output = builder.node(np.concatenate(parts))
        output, logits = checked_output(builder, output, solves.solves, input_node)
    except Refusal as refusal:
        raise refusal.located() from None
    shape = tuple(result.shape) if isinstance(result, Tensor) else (builder.nodes[output].size,)
    nodes, solved = tuple(builder.nodes), tuple(solves.solves)
    graph = Graph(nodes, output, tuple(point.shape), shape, point.dtype, solved, logits)
    return graph, input_node


def output_tensors(result: object) -> list[Tensor]:
    """The tensors that the model returns, alone or in tuples and lists."""
    tensors = _leaves(result)
    if not tensors:
        raise SpecificationError("The model's output is empty. Return the values to be bounded.")
    return tensors


def _leaves(result: object) -> list[Tensor]:
    if isinstance(result, Tensor):
        return [result] if result.numel() else []
    if isinstance(result, tuple | list):
        return [tensor for item in result for tensor in _leaves(item)]
    raise SpecificationError(
        f"The model returns a {type(result).__name__}. Wrap it in a function that returns a "
        "tensor, or a tuple or list of tensors."
    )


def _run(model: Model, argument: Tensor, recorder: Recorder, solves: RecordedSolves) -> Any:
    given = argument.detach()
    try:
        with intercepting(solves), LeakGuard(recorder), recorder:
            result = model(argument)
    except Exception as error:
        if recorder.refusal is None and not recorder.branches.needs_real_outcomes:
            if isinstance(error, TorchNODEVError):
                raise
            raise model_failure(error, given) from error
    if recorder.branches.needs_real_outcomes:
        raise NeedsRealOutcomes
    if refusal := recorder.refusal or recorder.failure:
        raise refusal
    return result
