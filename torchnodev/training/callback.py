"""What the Lightning callbacks share: when to run, on what, and what becomes of the finding."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import lightning as L
import torch

from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.results.provenance import describe_model
from torchnodev.results.report import Report
from torchnodev.results.result import Result
from torchnodev.search.modes import random_state_kept
from torchnodev.search.options import require_seconds
from torchnodev.training.checkpoints import WithFindings, weights_digest
from torchnodev.training.processes import on_every_process

Finding = TypeVar("Finding", Result, Report)
# A submodule's dotted name, or a function from the LightningModule to the model.
Selector = str | Callable[[L.LightningModule], Callable[..., Any]] | None


class VerificationCallback(L.Callback, ABC, Generic[Finding]):
    """Runs after validation, or after the epoch if there is none, and in `validate` and `test`."""

    _kind: ClassVar[str]

    def __init__(
        self,
        module: Selector,
        every_n_epochs: int,
        budget: float,
        stop_when_proved: bool,
        name: str,
    ) -> None:
        require_count(every_n_epochs, "every_n_epochs")
        require_seconds(budget, "budget")
        self._module, self._every_n_epochs, self._budget = module, every_n_epochs, budget
        self._stop_when_proved, self._prefix = stop_when_proved, f"{name}_" if name else ""
        self.history: list[dict[str, float]] = []
        self._finding: Finding | None = None
        self._pl_module: L.LightningModule | None = None
        # Digests of the weights that were verified: of the whole state dict, and of the model.
        self._digest = ""
        self._model_digest: str | None = None

    @abstractmethod
    def _check(self, trainer: L.Trainer, model: Callable[..., Any]) -> None:
        """Raise if the model cannot be verified."""

    @abstractmethod
    def _verify(self, trainer: L.Trainer, model: Callable[..., Any]) -> Finding | None:
        """The same finding on every process, or None if there is nothing to verify."""

    @abstractmethod
    def _metrics(self, finding: Finding) -> dict[str, float]: ...

    @abstractmethod
    def _is_proved(self, finding: Finding) -> bool: ...

    @property
    def state_key(self) -> str:
        return f"torchnodev.{self._prefix}{self._kind}"

    def state_dict(self) -> dict[str, Any]:
        return {"version": 1, "history": [dict(entry) for entry in self.history]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = [dict(entry) for entry in state_dict["history"]]

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if pl_module is not self._pl_module:
            self._pl_module, self._finding = pl_module, None
        saver = trainer.strategy.checkpoint_io
        if not isinstance(saver, WithFindings):
            trainer.strategy.checkpoint_io = saver = WithFindings(saver)
        saver.sources[self._prefix + self._kind] = self._finding_on

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        with random_state_kept():
            on_every_process(trainer, lambda: self._check(trainer, self._model(pl_module)))
        if trainer.global_step == 0:  # A new run, perhaps of another model.
            self.history = []
        if self.history:  # Resumed: checkpoints and early stopping expect the metrics to exist.
            last = {k: v for k, v in self.history[-1].items() if k not in ("epoch", "step")}
            trainer.callback_metrics.update({k: torch.tensor(v) for k, v in last.items()})

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if has_validation(trainer):  # The last steps may have come after the last validation.
            is_verified = bool(self.history) and self.history[-1]["step"] == trainer.global_step
            is_due = _is_last_epoch(trainer) and not is_verified
        else:
            is_due = self._is_due(trainer)
        if is_due:
            self._run(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self._is_due(trainer):
            self._run(trainer, pl_module)

    def on_test_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._run(trainer, pl_module)

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        """Weight averaging puts its weights in place after the last epoch."""

        def is_outdated() -> bool:
            return self._finding is not None and self._current_finding() is None

        if any(on_every_process(trainer, is_outdated)):
            metrics = self._find(trainer, pl_module)  # It is too late to log them.
            trainer.callback_metrics.update({k: torch.tensor(v) for k, v in metrics.items()})

    def _is_due(self, trainer: L.Trainer) -> bool:
        """The first and the last epoch always are, so that monitors find the metrics."""
        if trainer.sanity_checking:
            return False
        if trainer.state.fn != "fit" or not self.history:
            return True
        since_due = (trainer.current_epoch + 1) % self._every_n_epochs
        # The epoch that was due may have had no validation.
        was_missed = self.history[-1]["epoch"] < trainer.current_epoch - since_due
        return since_due == 0 or was_missed or _is_last_epoch(trainer)

    def _run(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if not (metrics := self._find(trainer, pl_module)):
            return
        # All processes hold the same values, and their maximum is exact where a mean might not be.
        pl_module.log_dict(metrics, prog_bar=True, sync_dist=True, reduce_fx="max", batch_size=1)
        if trainer.state.fn == "fit" and self._stop_when_proved and _can_stop_now(trainer):
            trainer.should_stop |= self._finding is not None and self._is_proved(self._finding)

    def _find(self, trainer: L.Trainer, pl_module: L.LightningModule) -> dict[str, float]:
        """Verify the current weights, keep the finding, and return its metrics."""
        with random_state_kept():
            finding = self._verify(trainer, self._model(pl_module))
        if finding is None:
            return {}
        self._finding, self._digest = finding, weights_digest(pl_module.state_dict())
        self._model_digest = self._digest_of_model(pl_module)
        metrics = {self._prefix + name: value for name, value in self._metrics(finding).items()}
        if trainer.state.fn == "fit":
            self.history.append(
                {"epoch": trainer.current_epoch, "step": trainer.global_step} | metrics
            )
        return metrics

    def _current_finding(self) -> Finding | None:
        """The weights are read each time, since no hook sees all the ways in which they change."""
        if self._finding is None or self._pl_module is None:
            return None
        is_current = self._digest_of_model(self._pl_module) == self._model_digest
        return self._finding if is_current else None

    def _digest_of_model(self, pl_module: L.LightningModule) -> str | None:
        with random_state_kept():
            return describe_model(self._model(pl_module)).digest

    def _finding_on(self, digest: str) -> Finding | None:
        return self._finding if self._digest == digest else None

    def _model(self, pl_module: L.LightningModule) -> Callable[..., Any]:
        if callable(self._module):
            return self._module(pl_module)
        children = ", ".join(repr(name) for name, _ in pl_module.named_children()) or "none"
        if self._module is not None:
            try:
                return pl_module.get_submodule(self._module)
            except AttributeError:
                raise SpecificationError(
                    f"{type(pl_module).__name__} has no submodule {self._module!r}. "
                    f"Its children are {children}."
                ) from None
        if type(pl_module).forward is L.LightningModule.forward:
            raise SpecificationError(
                f"{type(pl_module).__name__} has no forward. Name the submodule to verify with "
                f"module=. Its children are {children}."
            )
        return pl_module


def has_validation(trainer: L.Trainer) -> bool:
    return trainer.enable_validation and sum(trainer.num_val_batches) > 0


def _is_last_epoch(trainer: L.Trainer) -> bool:
    return (
        trainer.current_epoch + 1 == trainer.max_epochs
        or 0 <= trainer.max_steps <= trainer.global_step
        or (trainer.should_stop and _can_stop_now(trainer))
    )


def _can_stop_now(trainer: L.Trainer) -> bool:
    """An earlier request to stop would be met later, on weights that may have lost the proof."""
    epochs = trainer.current_epoch + (trainer.is_last_batch or not trainer.validating)
    return epochs >= (trainer.min_epochs or 0) and trainer.global_step >= (trainer.min_steps or 0)
