"""Training differentiates the scalar functions' bounds."""

import pytest
import torch

from tests.arithmetic.functions.exact import (
    defined,
    every_function,
)
from tests.arithmetic.functions.probes import (
    boxes,
    moderate_boxes,
    outputs,
)
from torchnodev.arithmetic.rounding import Box


@every_function
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_bounds_and_gradients_are_finite(f, dtype):
    pairs = [(x, x + w) for x in (0, -0.5, 1, 2, -30, 30) for w in (0, 1e-12, 1e-6, 1, 30)]
    if "exp" not in f.name:
        pairs += [(-1e3, 1e3), (900, 1e3), (-1e3, -900)]
    box = boxes(*(pair for pair in pairs if defined(f, *pair)), dtype=dtype)
    box = Box(*(end.requires_grad_() for end in box))
    for index, output in enumerate(outputs(f, box)):
        assert output.dtype == dtype
        # A root's derivative is infinite at 0, and so is that of a jump.
        assert not output.isnan().any() and (index in (2, 3) or output.isfinite().all())
        gradients = torch.autograd.grad(
            output.sum(), box, retain_graph=True, materialize_grads=True
        )
        assert torch.stack(gradients).isfinite().all()


@every_function
def test_gradients_are_true(f):
    box = moderate_boxes(f, (0.05, 12), count=30)
    box = Box(*(end.requires_grad_() for end in box))
    for moved in range(2):
        ahead, behind = (
            outputs(f, Box(*(end + step * (i == moved) for i, end in enumerate(box))))
            for step in (1e-6, -1e-6)
        )
        for output, after, before in zip(outputs(f, box), ahead, behind, strict=True):
            (gradient,) = torch.autograd.grad(
                output.sum(), box[moved], retain_graph=True, materialize_grads=True
            )
            error = (gradient - (after - before) / 2e-6).abs()
            assert (error <= 1e-5 * (1 + gradient.abs() + output.abs()))[output.isfinite()].all()
