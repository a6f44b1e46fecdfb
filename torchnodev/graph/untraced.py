"""The shape and the dtype of a model's output, from a plain run with its solves stubbed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError, TorchNODEVError
from torchnodev.graph.checks.stubbed_solves import StubbedSolves
from torchnodev.graph.dtypes import in_either_dtype, own_dtype
from torchnodev.graph.libraries.interception import intercepting
from torchnodev.graph.preservation import preserved
from torchnodev.graph.recording.run import Model, output_tensors
from torchnodev.graph.refusals import model_failure
from torchnodev.graph.samples import without_batch_axis


class Signature(NamedTuple):
    """The dtype in which a model takes its input, and its output's shape."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    is_floating: bool  # Whether the whole output has a floating-point dtype.


def untraced_output(model: Model, point: Tensor) -> Signature:
    """What a plain run with stubbed solves shows, where there is no time for a trace."""

    def run(dtype: torch.dtype) -> Signature:
        argument = point.to(dtype, copy=True)
        with preserved(model, point.device, gradients=False), intercepting(StubbedSolves()):
            try:
                result = model(argument)
            except TorchNODEVError:
                raise
            except Exception as error:
                raise model_failure(error, argument) from error
        parts = output_tensors(result)
        shape = result.shape if isinstance(result, Tensor) else [sum(map(torch.numel, parts))]
        return Signature(dtype, tuple(shape), all(map(torch.is_floating_point, parts)))

    return in_either_dtype(run, own_dtype(model) or torch.float64)


def output_shape(model: Model, inputs: Box) -> tuple[int, ...]:
    """The shape that `trace_samples` would give, from one plain run with the solves stubbed."""
    centre = inputs.ball().centre
    try:
        return untraced_output(model, centre).shape
    except SpecificationError:
        if centre.dim() > 1:
            raise
    return without_batch_axis(untraced_output(model, centre[None]).shape)
