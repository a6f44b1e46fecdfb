"""Refuses derivatives through an adaptive solve, whose stand-in has other ones than the flow."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchnodev.graph.libraries.calls import Handler
from torchnodev.graph.libraries.patches import handlers
from torchnodev.graph.refusals import Refusal

_HINT = "Use a fixed-step method such as rk4 there, or solve for the sensitivities as more states."


def refusing_derivatives(handler: Handler, states: Tensor, sources: list[Tensor]) -> Tensor:
    """The states, which a solve computes from the sources. The model may not differentiate them."""
    if torch._C._are_functorch_transforms_active():
        raise Refusal("an adaptive solve runs inside a transform of torch.func", _HINT)
    if forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(source).tangent is not None for source in sources
    ):
        raise Refusal("it takes a derivative through an adaptive solve", _HINT)
    if not (torch.is_grad_enabled() and any(source.requires_grad for source in sources)):
        return states
    return _Link.apply(handler, states, *sources)


class _Link(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, handler: Handler, states: Tensor, *sources: Tensor) -> Tensor:
        context.handler, context.sources = handler, len(sources)
        return states.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if context.handler in list(handlers.values()):
            refusal = Refusal("it takes a gradient through an adaptive solve", _HINT)
            context.handler.refuse(refusal)
        # After the trace, training comes this way through the start, if that is a constant.
        return None, gradient, *[None] * context.sources
