"""From a model to its graph."""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import NEVER
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.checks.comparison import check_recording
from torchnodev.graph.checks.guard_run import CouldNotRun, real_run
from torchnodev.graph.dtypes import in_either_dtype, own_dtype
from torchnodev.graph.fewer_jumps import with_fewer_jumps
from torchnodev.graph.libraries.interception import adapters
from torchnodev.graph.nodes import Graph
from torchnodev.graph.preservation import preserved
from torchnodev.graph.ranges import with_argument_ranges
from torchnodev.graph.recording.inference import without_inference_tensors
from torchnodev.graph.recording.outcomes import NeedsRealOutcomes, Outcomes, followed, noting
from torchnodev.graph.recording.run import Model, Recording, record
from torchnodev.graph.rewriting import in_all_parts
from torchnodev.graph.time_limit import check_time


def trace(
    model: Model,
    inputs: Box,
    *,
    differentiable: bool = False,
    check: bool = True,
    dtype: torch.dtype | None = None,
) -> Graph:
    """The graph of the model in eval mode, for inputs in the shape of the finite box `inputs`.

    The graph is exact in real arithmetic. Casts between float32 and float64 of values that depend
    on the input are the identity, and a Python number is the float64 that it is, also in a float32
    operation. With `differentiable`, constants keep their link to the model's parameters. With
    `check`, the graph is compared with the model at other points of the box. `dtype` is that of
    the user's inputs. It counts only where it decides a resize in a model without weights.
    """
    if not callable(model):
        raise SpecificationError(
            f"The model is a {type(model).__name__}. Pass a module or a function of one tensor."
        )
    if not inputs.lower.numel():
        raise SpecificationError("The box of inputs is empty. Give it at least one entry.")
    gradients = differentiable and torch.is_grad_enabled()
    own = own_dtype(model)
    run = partial(_trace, model, inputs, gradients=gradients, check=check)
    recording = in_either_dtype(run, own or torch.float64)
    if own or not recording.deciding_dtypes or recording.graph.dtype in (dtype, torch.float32):
        return _prepared(recording.graph, inputs.lower.device)
    single = in_either_dtype(run, torch.float32)
    if single.deciding_dtypes == recording.deciding_dtypes:
        return _prepared(recording.graph, inputs.lower.device)
    if dtype == torch.float32:
        return _prepared(single.graph, inputs.lower.device)
    raise UnsupportedModelError(
        "The model takes float32 and float64, and a resize picks other entries in each. "
        "Cast the input in the model, as with x.float(), or resize by a whole factor."
    )


def _prepared(graph: Graph, device: torch.device) -> Graph:
    """The same function, in the form that gives roots and quotients their closest bounds."""
    graph = in_all_parts(graph, without_inference_tensors)
    return in_all_parts(graph, lambda part: with_argument_ranges(with_fewer_jumps(part), device))


def _trace(
    model: Model, inputs: Box, dtype: torch.dtype, gradients: bool, check: bool
) -> Recording:
    try:
        with followed.set_to(None):
            return _checked_recording(model, inputs, dtype, gradients, check)
    except NeedsRealOutcomes:
        pass
    with followed.set_to(_real_outcomes(model, _centre(inputs, dtype))):
        return _checked_recording(model, inputs, dtype, gradients, check)


def _centre(inputs: Box, dtype: torch.dtype) -> Tensor:
    return (inputs.lower.detach() / 2 + inputs.upper.detach() / 2).to(dtype).contiguous()


def _real_outcomes(model: Model, point: Tensor) -> Outcomes:
    """Which way the branches go with real solves, as far as the run gets."""
    outcomes = Outcomes()
    with suppress(CouldNotRun), noting(outcomes):
        real_run(model, point, NEVER)
    return outcomes


def _checked_recording(
    model: Model, inputs: Box, dtype: torch.dtype, gradients: bool, check: bool, copies: bool = True
) -> Recording:
    with preserved(model, inputs.lower.device, gradients) as writes:
        lower, upper = inputs.lower.detach(), inputs.upper.detach()
        centre = _centre(inputs, dtype)
        libraries = adapters()
        run = partial(record, differentiable=gradients, copies_periods=copies)
        recording = run(model, centre, writes)
        # The model may have only now imported its solvers, so that their steps went unrecorded.
        # Or it has cached a solve for good, and later calls will go without it.
        if adapters() != libraries or (check and recording.has_constant_flow):
            writes.undo()
            recording = run(model, centre, writes)
        try:
            if check:
                check_time()
                with torch.no_grad(), followed.set_to(recording.outcomes):
                    check_recording(model, recording, Box(lower, upper), writes)
            return recording
        except UnsupportedModelError:
            if not any(recording.copied_loops.values()):
                raise
    # The periods may differ by a state that is out of sight, such as one in a library's globals.
    return _checked_recording(model, inputs, dtype, gradients, check, copies=False)
