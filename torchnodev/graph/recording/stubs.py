"""The values that a model is given in place of an adaptive solve, which may never end.

They are made up, and no node is built from them. Only a solve that does not depend on the input
gets its real value, since the model may keep that in a cache which no snapshot reaches.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import count

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from torchdiffeq import odeint

from torchnodev.graph.libraries.calls import SolverCall
from torchnodev.graph.libraries.interception import not_intercepting
from torchnodev.graph.nodes import Disturbed, Flow, Input, Node

# A stubbed solve adds this to the state from each output time to the next.
DRIFT = 1 / 16
_MOST_CALLS = 5000
_ADAPTIVE_METHODS = "dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun"


def stub_solution(start: Tensor, count: int) -> Tensor:
    return torch.stack([start + index * DRIFT if index else start for index in range(count)])


def probe_state(start: Tensor) -> Tensor:
    """Where a field is compared: off the start, which may be the same for the whole box."""
    places = torch.arange(1, start.numel() + 1, dtype=torch.float64, device=start.device)
    return start.detach() + (places.sin_() / 8).to(start.dtype).view(start.shape)


def probe_time(times: Sequence[float]) -> float:
    return times[0] + 0.618 * (times[-1] - times[0])


def depends_on_input(nodes: Sequence[Node], node: int, known: set[int]) -> bool:
    """Whether the node varies with the input or a disturbance. `known` has nodes that do."""
    pending, seen = [node], {node}
    while pending:
        index = pending.pop()
        if index in known or _varies(nodes[index]):
            known.add(node)
            return True
        sources = set(nodes[index].sources) - seen
        pending += sources
        seen |= sources
    return False


def _varies(node: Node) -> bool:
    if isinstance(node, Flow):
        return bool(node.field.disturbances)
    return isinstance(node, Input | Disturbed)


def real_solution(call: SolverCall, times: Tensor) -> Tensor | None:
    """None if the solve fails or takes too long, as on a stiff or exploding field."""
    calls = count()

    def field(time: Tensor, state: Tensor) -> Tensor:
        if next(calls) > _MOST_CALLS:
            raise TimeoutError
        return call.field(time, state).expand_as(state)

    method = call.method if call.method in _ADAPTIVE_METHODS else "dopri5"
    with suppress(Exception), not_intercepting(), _disable_current_modes(), torch.no_grad():
        return odeint(field, call.start, times, rtol=call.rtol, atol=call.atol, method=method)
    return None
