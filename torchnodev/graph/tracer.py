"""From a model to its graph."""

import re

import torch

from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.graph.checks.comparison import check_recording
from torchnodev.graph.libraries.interception import adapters
from torchnodev.graph.nodes import Graph
from torchnodev.graph.preservation import owner, preserved
from torchnodev.graph.recording.run import Model, Recording, record
from torchnodev.nn.weights.sources import weights_of

_DTYPE_COMPLAINT = re.compile(r"dtype|scalar type|\b(double|float)(32|64|tensor)?\b", re.IGNORECASE)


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
    own = _own_dtype(model)
    recording = _in_either_dtype(model, inputs, own or torch.float64, gradients, check)
    if own or not recording.deciding_dtypes or recording.graph.dtype in (dtype, torch.float32):
        return recording.graph
    single = _in_either_dtype(model, inputs, torch.float32, gradients, check)
    if single.deciding_dtypes == recording.deciding_dtypes:
        return recording.graph
    if dtype == torch.float32:
        return single.graph
    raise UnsupportedModelError(
        "The model takes float32 and float64, and a nearest resize picks other entries in each. "
        "Cast the input in the model, as with x.float(), or resize by a whole factor."
    )


def _in_either_dtype(
    model: Model, inputs: Box, likely: torch.dtype, gradients: bool, check: bool
) -> Recording:
    other = torch.float32 if likely == torch.float64 else torch.float64
    try:
        return _trace(model, inputs, likely, gradients, check)
    except SpecificationError as error:
        if not _is_about_dtype(error):
            raise
        failure = error
    try:
        return _trace(model, inputs, other, gradients, check)
    except SpecificationError as error:
        if not _is_about_dtype(error):
            raise
    raise failure


def _trace(
    model: Model, inputs: Box, dtype: torch.dtype, gradients: bool, check: bool
) -> Recording:
    with preserved(model, inputs.lower.device, gradients) as writes:
        lower, upper = inputs.lower.detach(), inputs.upper.detach()
        centre = (lower / 2 + upper / 2).to(dtype).contiguous()
        libraries = adapters()
        recording = record(model, centre, writes, differentiable=gradients)
        # The model may have only now imported its solvers, so that their steps went unrecorded.
        # Or it has cached a solve for good, and later calls will go without it.
        if adapters() != libraries or (check and recording.has_constant_flow):
            writes.undo()
            recording = record(model, centre, writes, differentiable=gradients)
        if check:
            with torch.no_grad():
                check_recording(model, recording, Box(lower, upper), writes)
    return recording


def _own_dtype(model: Model) -> torch.dtype | None:
    """That of the first floating-point weight. A plain function shows none."""
    module = owner(model)
    for tensor in () if module is None else weights_of(module):
        if tensor.dtype in (torch.float32, torch.float64):
            return tensor.dtype
        if tensor.is_floating_point():
            raise UnsupportedModelError(
                f"The model's weights are {tensor.dtype}. Convert it with model.float()."
            )
    return None


def _is_about_dtype(error: SpecificationError) -> bool:
    return error.__cause__ is not None and bool(_DTYPE_COMPLAINT.search(str(error.__cause__)))
