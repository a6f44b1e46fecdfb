"""A module that solves an affine ODE by the matrix exponential."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad
from torch.nn.modules import module as all_modules

from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.nn.closed_forms import closed_forms_allowed
from torchnodev.nn.ode_block import ODEBlock, time_span

_HOOKS = "forward_pre_hooks", "forward_hooks", "backward_pre_hooks", "backward_hooks"


class LinearODEBlock(ODEBlock):
    """The state at time `t` of x' = A x + b, along the input's last axis. A and b are trained.

    `.field` is one `nn.Linear`, or with `rank` two in a row that meet in that many units. The
    exponential's size then depends on the rank alone. `t` is the end time, or (start, end).
    A field with hooks, pruning or a `forward` of its own is solved by `odeint` instead.
    """

    def __init__(
        self, features: int, rank: int | None = None, t: float | tuple[float, float] = 1.0
    ) -> None:
        require_count(features, "features")
        if rank is None:
            layers = [nn.Linear(features, features)]
        else:
            require_count(rank, "rank")
            layers = [nn.Linear(features, rank), nn.Linear(rank, features)]
        super().__init__(layers[0] if rank is None else nn.Sequential(*layers), t)
        self.features, self.rank = features, rank
        start, end = time_span(t)
        with torch.no_grad():
            # The flow starts near the identity, however long it runs.
            layers[-1].weight /= 4 * max(abs(end - start), 1)
            for layer in layers:
                layer.bias.zero_()

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != (self.features,):
            raise SpecificationError(
                f"LinearODEBlock has {self.features} features, but its input has the shape "
                f"{tuple(x.shape)}. Flatten the input, or change `features`."
            )
        layers: list[Any] = (
            list(self.field) if isinstance(self.field, nn.Sequential) else [self.field]
        )
        if not closed_forms_allowed() or self.odeint_options or not is_plainly_affine(self.field):
            return super().forward(x)
        start, end = time_span(self.t)
        if torch.is_autocast_enabled(x.device.type):
            x = x.to(layers[0].weight.dtype)
        # Half precision is too short for the exponential's repeated squaring.
        with torch.autocast(x.device.type, enabled=False):
            if len(layers) == 1:
                return _dense_flow(layers[0], x, end - start)
            return _narrow_flow(layers[0], layers[1], x, end - start)

    def extra_repr(self) -> str:
        return f"features={self.features}, rank={self.rank}, t={self.t!r}"


def is_plainly_affine(field: Any) -> bool:
    """Whether the field is one or two linear layers, whose weights say all that a call does."""
    is_sequence = isinstance(field, nn.Sequential) and _runs_only(field, nn.Sequential)
    layers: list[Any] = list(field) if is_sequence else [field]
    return len(layers) in (1, 2) and all(
        _runs_only(layer, nn.Linear) and layer.bias is not None for layer in layers
    )


def _runs_only(module: Any, kind: type[nn.Module]) -> bool:
    """Whether a call of the module is `kind.forward`, and nothing else."""
    return (
        isinstance(module, kind)
        and type(module).__call__ is kind.__call__
        and getattr(module.forward, "__func__", None) is kind.forward
        and module.forward.__self__ is module  # type: ignore[attr-defined]
        and not any(getattr(module, f"_{name}") for name in _HOOKS)
        and not any(getattr(all_modules, f"_global_{name}") for name in _HOOKS)
    )


def _dense_flow(field: nn.Linear, x: Tensor, duration: float) -> Tensor:
    """exp([[A, b], [0, 0]] T) = [[M, c], [0, 1]], and x(T) = M x + c."""
    flow = torch.linalg.matrix_exp(pad(_with_bias(field), (0, 0, 0, 1)) * duration)
    return linear(x, flow[:-1, :-1], flow[:-1, -1])


def _narrow_flow(inward: nn.Linear, outward: nn.Linear, x: Tensor, duration: float) -> Tensor:
    """For x' = U w with w = (V x + v, 1): x(T) = x + U φ w, where φ = ∫ exp([V; 0] U s) ds."""
    matrix = _with_bias(outward)
    size = matrix.shape[1]
    loop = pad(inward.weight @ matrix, (0, 0, 0, 1))
    # exp([[B, I], [0, 0]] T) has φ in its upper right block.
    system = pad(torch.cat([loop, torch.diag(loop.new_ones(size))], 1), (0, 0, 0, size))
    gain = matrix @ torch.linalg.matrix_exp(system * duration)[:size, size:]
    return x + linear(inward(x), gain[:, :-1], gain[:, -1])


def _with_bias(layer: nn.Linear) -> Tensor:
    return torch.cat([layer.weight, layer.bias[:, None]], 1)
