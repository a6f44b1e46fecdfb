"""A Lightning callback that certifies a model on some samples while it learns."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler, default_collate

from torchnodev.arithmetic.norm_ball import norm_order
from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.results.report import Report
from torchnodev.search.datasets.dataset import Columns, columns_of
from torchnodev.search.datasets.several_inputs import required_arguments
from torchnodev.search.evaluate import evaluate
from torchnodev.search.modes import random_state_kept
from torchnodev.search.options import require_radius
from torchnodev.training.callback import Selector, VerificationCallback, has_validation
from torchnodev.training.processes import on_every_process

Unpack = Callable[[Any], tuple[Any, Any]]


class RobustnessCallback(VerificationCallback[Report]):
    """Runs `evaluate` on the current weights, and logs `certified_accuracy`.

    It takes the first `samples` that the validation or test loop is given by its first loader, or
    the training loop if there is no validation. The report is kept in `.report`, and saved beside
    each checkpoint of the same weights as NAME.robustness.json.

    Args:
        eps: The radius. It, `norm`, `tolerance`, `clip`, `mask`, `method` and `refine` are as for
            `evaluate`.
        unpack: From a batch to (images, labels). The images may be a tuple of several inputs.
            By default a batch begins with the arguments that the model needs, and the labels.
        budget: Seconds for one run. Samples that are then left count as not certified.
        stop_when_proved: End the training once every sample is certified.
        module: What to verify. It, `every_n_epochs` and `name` are as for `SafetyCallback`.
    """

    _kind = "robustness"

    def __init__(
        self,
        eps: float,
        samples: int = 200,
        *,
        module: Selector = None,
        unpack: Unpack | None = None,
        every_n_epochs: int = 1,
        budget: float = 30,
        stop_when_proved: bool = False,
        norm: float = math.inf,
        tolerance: float | None = None,
        clip: tuple[Any, ...] | None = (0, 1),
        mask: Any = None,
        method: str = "auto",
        refine: bool = False,
        name: str = "",
    ) -> None:
        super().__init__(module, every_n_epochs, budget, stop_when_proved, name)
        require_radius(eps)
        require_count(samples, "samples")
        self.eps = eps
        if tolerance is not None:
            require_radius(tolerance, "tolerance")
        self._samples, self._unpack, self._is_regression = samples, unpack, tolerance is not None
        self._evaluate = partial(
            evaluate,
            eps=eps,
            norm=norm_order(norm, "norm"),
            tolerance=tolerance,
            clip=clip,
            mask=mask,
            method=method,
            refine=refine,
        )
        self._batches: list[tuple[Columns, Tensor]] = []
        self._arguments = 1
        self._seen, self._checked = 0, False

    @property
    def report(self) -> Report | None:
        """The last report, or None if the weights have changed since."""
        return self._current_finding()

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._batches, self._seen, self._checked = [], 0, False

    def on_train_batch_start(
        self, trainer: L.Trainer, pl_module: L.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._check_once(trainer, pl_module, batch)
        if not has_validation(trainer):
            self._keep(trainer, trainer.train_dataloader, batch, batch_idx)

    def on_validation_batch_start(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx == 0:
            self._check_once(trainer, pl_module, batch)
            loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
            self._keep(trainer, loaders, batch, batch_idx)

    on_test_batch_start = on_validation_batch_start

    def _check(self, trainer: L.Trainer, model: Callable[..., Any]) -> None:
        """Try a sample straight from the data set, since iterating would disturb the shuffling.

        The loader and the hooks may still change it, so only a refusal of the model itself counts.
        """
        try:
            self._arguments = required_arguments(model)
            batch = default_collate([trainer.train_dataloader.dataset[0]])  # type: ignore[union-attr]
            first = _selected(self._columns(batch), slice(1))
        except Exception:  # The first real batch is checked in any case.
            return
        with suppress(SpecificationError):
            self._evaluate(model, first, budget=0)

    def _check_once(self, trainer: L.Trainer, pl_module: L.LightningModule, batch: Any) -> None:
        def work() -> None:
            model = self._model(pl_module)
            self._arguments = required_arguments(model)
            self._evaluate(model, _selected(self._columns(batch), slice(1)), budget=0)

        if not self._checked:
            with random_state_kept():
                on_every_process(trainer, work)
            self._checked = True

    def _keep(self, trainer: L.Trainer, loaders: Any, batch: Any, batch_idx: int) -> None:
        """Keep this process's share of the first samples, since any epoch may be the last."""
        if trainer.sanity_checking:
            return
        if batch_idx == 0:
            self._batches, self._seen = [], 0
        if self._seen >= self._samples:
            return
        columns = self._columns(batch)
        places = torch.arange(self._seen, self._seen + len(columns[0]))
        self._seen += len(places)
        rank, world, loader = trainer.global_rank, trainer.world_size, _first(loaders)
        samplers = (
            getattr(loader, "sampler", None),
            getattr(getattr(loader, "batch_sampler", None), "sampler", None),
        )
        shared = next((s for s in samplers if isinstance(s, DistributedSampler)), None)
        if shared is None:  # Every process sees every sample.
            own = (places % world == rank) & (places < self._samples)
        else:  # It deals samples out in turn, and repeats some at the end to even the shares.
            own = places * world + rank < min(self._samples, len(shared.dataset))  # type: ignore[arg-type]
        if own.any():
            self._batches.append(_selected(columns, own))

    def _columns(self, batch: Any) -> Columns:
        if self._unpack is not None:
            batch = self._unpack(batch)
        else:
            _require_tensors(batch)
        return columns_of(batch, arguments=self._arguments, regression=self._is_regression)

    def _verify(self, trainer: L.Trainer, model: Callable[..., Any]) -> Report | None:
        batches = self._batches

        def work() -> Report | None:
            return self._evaluate(model, iter(batches), budget=self._budget) if batches else None

        reports = [report for report in on_every_process(trainer, work) if report is not None]
        if any(report.interrupted for report in reports):
            raise KeyboardInterrupt
        return _interleaved(reports) if reports else None

    def _metrics(self, finding: Report) -> dict[str, float]:
        return {"certified_accuracy": finding.certified / finding.total}

    def _is_proved(self, finding: Report) -> bool:
        return finding.certified == finding.total


def _selected(columns: Columns, places: Tensor | slice) -> tuple[Columns, Tensor]:
    """Some samples, as the model's arguments and their labels."""
    *arguments, labels = (column.cpu()[places] for column in columns)
    return tuple(arguments), labels


def _require_tensors(batch: Any) -> None:
    pair = batch[:2] if isinstance(batch, tuple | list) else ()
    if len(pair) != 2 or not all(isinstance(part, Tensor | tuple | list) for part in pair):
        raise SpecificationError(
            f"RobustnessCallback expects (images, labels), but got a {type(batch).__name__} "
            "that does not start with two tensors. Pass unpack=lambda batch: (images, labels)."
        )


def _first(loaders: Any) -> Any:
    while isinstance(loaders, tuple | list | dict) and loaders:
        loaders = next(iter(loaders.values() if isinstance(loaders, dict) else loaders))
    return loaders


def _interleaved(reports: list[Report]) -> Report:
    """One report from those of the processes, which took the samples in turn."""
    world = len(reports)
    places = np.concatenate([np.arange(r.total) * world + rank for rank, r in enumerate(reports)])
    examples = [
        example._replace(sample=example.sample * world + rank)
        for rank, report in enumerate(reports)
        for example in report.counterexamples
    ]
    return replace(
        reports[0],
        guarantee=next((report.guarantee for report in reports if report.guarantee), None),
        decided_by=next((report.decided_by for report in reports if report.decided_by), None),
        held_graphs={key: graph for r in reports for key, graph in r.held_graphs.items()},
        seconds=max(report.seconds for report in reports),
        warnings=tuple(dict.fromkeys(text for report in reports for text in report.warnings)),
        counterexamples=tuple(sorted(examples, key=lambda example: example.sample)),
        _records=np.concatenate([report._records for report in reports])[places.argsort()],
    )
