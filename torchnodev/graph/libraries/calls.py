"""What an adapter hands over in place of a solve, and to whom."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn, Protocol

import torch
from torch import Tensor

from torchnodev.graph.refusals import Refusal

Field = Callable[[Tensor, Tensor], Tensor]
OnStep = Callable[[Tensor, Tensor], None]


@dataclass(frozen=True)
class SolverCall:
    """One solve. Its times ascend: if it runs `backwards`, they and the field are negated."""

    method: str
    field: Field
    start: Tensor
    backwards: bool
    rtol: float | Tensor = 0.0
    atol: float | Tensor = 0.0
    # Only for a fixed-step solver: runs it over the times, reports the time and state before each
    # step, and returns states of which the last is the final one.
    run_steps: Callable[[Tensor, OnStep], Tensor] | None = None
    # The length of its steps, if they all have one that is known beforehand.
    step_size: float | Tensor | None = None
    # Whether the field differentiates by its state, and counts on that to require a gradient.
    needs_gradients: bool = False
    # Only where each row adapts its own steps: the field with a time for each row, and such times.
    field_by_rows: tuple[Field, Tensor] | None = None


class Handler(Protocol):
    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        """The states at the times, or what `run_steps` returns."""

    def refuse(self, refusal: Refusal) -> NoReturn: ...


def in_state_shape(derivative: Tensor, state: Tensor) -> Tensor:
    """The field's value as a solver would broadcast it."""
    if not isinstance(derivative, Tensor):
        raise TypeError(f"the ODE's field returns a {type(derivative).__name__}, not a tensor")
    if derivative.shape == state.shape:
        return derivative
    try:
        spare = max(0, derivative.dim() - state.dim())
        return derivative.reshape(derivative.shape[spare:]).expand(state.shape)
    except RuntimeError:
        raise ValueError(
            f"the ODE's field returns the shape {tuple(derivative.shape)} for a state of shape "
            f"{tuple(state.shape)}"
        ) from None


def lacks_gradients(error: BaseException | None) -> bool:
    """Whether autograd was asked for a derivative of something that it had not followed."""
    return isinstance(error, RuntimeError) and "does not require grad" in str(error)


def require_same_tableau(used: Iterable[Tensor], published: Iterable[Tensor]) -> None:
    """Equal but for a rounding to float32, in which torchdyn keeps its tableaus."""
    ours, theirs = (
        torch.cat([part.flatten().cpu().double() for part in parts]) for parts in (used, published)
    )
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=2**-22, atol=2**-22):
        raise Refusal(
            "an adaptive solver's tableau has been changed, so it may leave the flow",
            "Use the solver as its library makes it, or a fixed-step solver.",
        )
