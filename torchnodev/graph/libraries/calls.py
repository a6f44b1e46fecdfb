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


class Handler(Protocol):
    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        """The states at the times, or what `run_steps` returns."""

    def refuse(self, refusal: Refusal) -> NoReturn: ...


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
