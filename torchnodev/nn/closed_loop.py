"""A module that runs a plant under a sampled controller."""

import inspect
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.nn.ode_block import check_options


class ClosedLoop(nn.Module):
    """The state after `steps` periods of x' = plant(t, x, u).

    `u = controller(x)` is computed at the start of each period, and held until its end.
    The time t starts at 0 and runs on over the periods.
    `odeint_options` go to `torchdiffeq.odeint`: `method`, `rtol`, `atol` and `options`.
    """

    def __init__(
        self,
        plant: nn.Module | Callable[..., Tensor],
        controller: nn.Module | Callable[..., Tensor],
        period: float,
        steps: int,
        **odeint_options: Any,
    ) -> None:
        super().__init__()
        check_options(odeint_options, "ClosedLoop", "plant, controller, period, steps")
        _check_call(plant, "plant", ("t", "x", "u"))
        _check_call(controller, "controller", ("x",))
        if not (isinstance(period, float | Real) and 0 < float(period) < math.inf):
            raise SpecificationError(f"period must be a finite number above 0, not {period!r:.80}.")
        require_count(steps, "steps")
        self.plant, self.controller = plant, controller
        self.period, self.steps = float(period), int(steps)
        self.odeint_options = odeint_options

    def forward(self, x: Tensor) -> Tensor:
        for step in range(self.steps):
            ends = [step * self.period, (step + 1) * self.period]
            times = torch.tensor(ends, dtype=torch.float64, device=x.device)
            x = odeint(self._holding(self.controller(x)), x, times, **self.odeint_options)[-1]
        return x

    def _holding(self, control: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda t, x: self.plant(t, x, control)

    def extra_repr(self) -> str:
        settings = {"period": self.period, "steps": self.steps, **self.odeint_options}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def _check_call(function: Any, role: str, arguments: tuple[str, ...]) -> None:
    listed = ", ".join(arguments)
    if not callable(function) or isinstance(function, type):
        raise SpecificationError(
            f"The {role} must be a function or an instance of a module, not {function!r:.80}."
        )
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # Built-in functions and TorchScript have no signature.
        return
    fix = f"It is called as {role}({listed}). Change it, or pass `lambda {listed}: ...`."
    try:
        given = signature.bind(*arguments).arguments
    except TypeError:
        raise SpecificationError(f"The {role} takes {signature}. {fix}") from None
    if "t" in arguments and given.get("t", "t") in arguments[1:]:
        raise SpecificationError(f"The {role} takes {signature}, but time must come first. {fix}")
