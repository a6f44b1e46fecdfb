"""Tells torchdiffeq's adaptive solvers when a field jumps. They may step over a brief pulse."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torchdiffeq._impl.misc import _PerturbFunc, _ReverseFunc
from torchdiffeq._impl.solvers import AdaptiveStepsizeODESolver

from torchnodev.graph.libraries.patches import wrapped


def jumping_at(times: list[float]) -> AbstractContextManager[None]:
    """In this thread, each solve that has no `jump_t` or `step_t` gets these as its `jump_t`."""

    def integrate(original: Callable[..., Tensor], solver: Any, outputs: Tensor) -> Tensor:
        if getattr(solver, "jump_t", 0) is None and solver.step_t is None:
            field = solver.func
            while isinstance(field, _PerturbFunc):
                field = field.base_func
            jumps = torch.tensor(times, dtype=solver.dtype, device=outputs.device).unique()
            jumps = -jumps if isinstance(field, _ReverseFunc) else jumps
            solver.jump_t = jumps[jumps > outputs[0]]
        return original(solver, outputs)

    return wrapped(AdaptiveStepsizeODESolver, "integrate", integrate)
