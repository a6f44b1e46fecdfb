"""What an adapter hands over in place of a solve, and to whom."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Protocol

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


class Handler(Protocol):
    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        """The states at the times, or what `run_steps` returns."""

    def refuse(self, refusal: Refusal) -> NoReturn: ...


# By thread. Threads with no handler solve as usual.
handlers: dict[int, Handler] = {}


def current_handler() -> Handler | None:
    return handlers.get(threading.get_ident())
