"""A Lightning callback that verifies a property while the model learns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import lightning as L

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.properties.base import Property
from torchnodev.results.result import Result
from torchnodev.search.verify import INTERRUPTED, verify
from torchnodev.training.callback import Selector, VerificationCallback
from torchnodev.training.processes import on_every_process

# EarlyStopping ends the training at a metric that is not finite in float32.
_LARGEST_MARGIN = 1e30


class SafetyCallback(VerificationCallback[Result]):
    """Runs `verify` on the current weights, and logs `verified_fraction` and `safety_margin`.

    The margin is the `Result`'s: at least 0 exactly when the property is proved. The result is
    kept in `.result`, and saved beside each checkpoint of the same weights as NAME.safety.json.

    Args:
        module: The submodule to verify, by its dotted name, or a function that gets the model from
            the LightningModule. By default it is the LightningModule itself.
        every_n_epochs: The first and the last epoch are always verified.
        budget: Seconds for one run.
        stop_when_proved: End the training at the first SAFE.
        name: Goes in front of the metrics' names, to tell two callbacks apart.
    """

    _kind = "safety"

    def __init__(
        self,
        inputs: Interval | NormBall | tuple[Any, ...],
        property: Property,
        *,
        module: Selector = None,
        every_n_epochs: int = 1,
        budget: float = 10,
        stop_when_proved: bool = False,
        method: str = "auto",
        name: str = "",
    ) -> None:
        super().__init__(module, every_n_epochs, budget, stop_when_proved, name)
        self._run_verify = partial(verify, inputs=inputs, property=property, method=method)

    @property
    def result(self) -> Result | None:
        """The last result, or None if the weights have changed since."""
        return self._current_finding()

    def _check(self, trainer: L.Trainer, model: Callable[..., Any]) -> None:
        self._run_verify(model, timeout=0)

    def _verify(self, trainer: L.Trainer, model: Callable[..., Any]) -> Result | None:
        def work() -> Result | None:
            return self._run_verify(model, timeout=self._budget) if trainer.is_global_zero else None

        result = on_every_process(trainer, work)[0]
        if result is not None and result.reason == INTERRUPTED:
            raise KeyboardInterrupt
        return result

    def _metrics(self, finding: Result) -> dict[str, float]:
        margin = -_LARGEST_MARGIN if finding.margin is None else finding.margin
        margin = min(max(-_LARGEST_MARGIN, margin), _LARGEST_MARGIN)
        if not finding:  # Loggers keep float32, in which a tiny negative number would become 0.
            margin = min(margin, -1e-30)
        return {"verified_fraction": finding.verified_fraction, "safety_margin": margin}

    def _is_proved(self, finding: Result) -> bool:
        return bool(finding)
