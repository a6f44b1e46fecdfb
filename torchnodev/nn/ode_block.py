"""A module that solves an ODE."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from torchnodev.errors import SpecificationError

_ODEINT_OPTIONS = ("method", "rtol", "atol", "options")
_NAMES_OF_TIME = ("t", "time")


class ODEBlock(nn.Module):
    """The state at time `t` of x' = field(t, x), or of x' = field(x).

    `t` is the end time, from 0, or a pair (start, end); the end may come first in time.
    `odeint_options` go to `torchdiffeq.odeint`: `method`, `rtol`, `atol` and `options`.
    """

    def __init__(
        self,
        field: nn.Module | Callable[..., Tensor],
        t: float | tuple[float, float] = 1.0,
        **odeint_options: Any,
    ) -> None:
        super().__init__()
        check_options(odeint_options, "ODEBlock", "field, t")
        time_span(t)
        self._takes_time = _takes_time(field)
        self.field = field
        self.t = t  # No buffer, which `.float()` would round.
        self.odeint_options = odeint_options

    def forward(self, x: Tensor) -> Tensor:
        start, end = time_span(self.t)
        if start == end:
            return x
        times = torch.tensor([start, end], dtype=torch.float64, device=x.device)
        field = self.field if self._takes_time else lambda t, state: self.field(state)
        return odeint(field, x, times, **self.odeint_options)[-1]

    def extra_repr(self) -> str:
        settings = {"t": self.t, **self.odeint_options}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def check_options(options: dict[str, Any], owner: str, arguments: str) -> None:
    for name in options:
        if name not in _ODEINT_OPTIONS:
            raise SpecificationError(
                f"{owner} has no option {name!r}. "
                f"It takes {arguments}, {', '.join(_ODEINT_OPTIONS)}."
            )


def time_span(t: Any) -> tuple[float, float]:
    if isinstance(t, Tensor) and t.requires_grad:
        raise SpecificationError("ODEBlock does not learn t. Give a number, or call odeint.")
    try:
        start, end = map(float, t) if hasattr(t, "__len__") and _has_axis(t) else (0.0, float(t))
    except (TypeError, ValueError):
        start = end = math.nan
    if not (math.isfinite(start) and math.isfinite(end)):
        raise SpecificationError(f"t must be a finite end time or a pair (start, end), not {t!r}.")
    return start, end


def _has_axis(values: Any) -> bool:
    return not isinstance(values, str) and getattr(values, "ndim", 1) > 0


def _takes_time(field: Any) -> bool:
    """Whether the field is called as field(t, x) and not as field(x)."""
    if not callable(field) or isinstance(field, type):
        raise SpecificationError(
            f"The field must be a function or an instance of a module, not {field!r:.80}."
        )
    names, required = _positional_parameters(field)
    starts_with_time = bool(names) and names[0] in _NAMES_OF_TIME
    if required == 2 and names[1] in _NAMES_OF_TIME and not starts_with_time:
        raise SpecificationError(
            f"The field takes ({', '.join(names)}), but the time must come first. "
            "Swap them, or pass `lambda t, x: field(x, t)`."
        )
    if required > 2 or not names:
        raise SpecificationError(
            "The field's signature is neither field(t, x) nor field(x). "
            "Give it one of them, or pass `lambda t, x: field(...)`."
        )
    return required == 2 or (starts_with_time and len(names) > 1)


def _positional_parameters(field: Any) -> tuple[list[str], int]:
    """Their names, and how many have no default."""
    field = getattr(field, "_orig_mod", field)  # What torch.compile wrapped.
    function = field.forward if isinstance(field, nn.Module) else field
    if hasattr(function, "schema"):  # TorchScript
        arguments = [argument for argument in function.schema.arguments if argument.name != "self"]
        return [a.name for a in arguments], sum(not a.has_default_value() for a in arguments)
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Built-in functions such as torch.sin have no signature, and know no time.
        return ["x"], 1
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [p.name for p in positional], sum(p.default is p.empty for p in positional)
