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
from torchnodev.nn.settings import ThreadSetting

# Runs a loop from a state, in place of its `forward`.
runner = ThreadSetting[Callable[["ClosedLoop", Tensor], Tensor]]()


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
        if runner.value is not None:
            return runner.value(self, x)
        return run_periods(self, x, range(self.steps))

    def extra_repr(self) -> str:
        settings = {"period": self.period, "steps": self.steps, **self.odeint_options}
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


def run_periods(loop: ClosedLoop, x: Tensor, steps: range) -> Tensor:
    """A period's number decides nothing but its times, so a tracer may skip periods that repeat."""
    for step in steps:
        times = torch.tensor(period_span(loop, step), dtype=torch.float64, device=x.device)
        x = odeint(_holding(loop, loop.controller(x)), x, times, **loop.odeint_options)[-1]
    return x


def period_span(loop: ClosedLoop, step: int) -> tuple[float, float]:
    return step * loop.period, (step + 1) * loop.period


def _holding(loop: ClosedLoop, control: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda t, x: loop.plant(t, x, control)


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
