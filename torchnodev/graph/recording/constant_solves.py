"""The real value of a solve that does not depend on the input.

The model may keep it in a cache that no snapshot reaches, so it must not be given a stand-in.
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

_MOST_CALLS = 5000
_ADAPTIVE_METHODS = "dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun"


def depends_on_input(nodes: Sequence[Node], node: int, known: set[int]) -> bool:
    """Or on a disturbance. `known` holds nodes that do, and keeps the search short."""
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
