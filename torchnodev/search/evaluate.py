"""From a model, a data set and a radius to a report."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchnodev.arithmetic.norm_ball import norm_order
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.table import METHODS
from torchnodev.counts import require_count
from torchnodev.deadline import Deadline, OutOfTime
from torchnodev.errors import SpecificationError
from torchnodev.graph.fingerprint import UNTRACED
from torchnodev.graph.time_limit import tracing_until
from torchnodev.proof.regions import Perturbation
from torchnodev.results.atomic import FilePath
from torchnodev.results.provenance import describe_model
from torchnodev.results.report import RECORD, Report
from torchnodev.search.datasets.certifier import Certifier, certify
from torchnodev.search.datasets.dataset import Chunk, chunks
from torchnodev.search.datasets.evaluation import Evaluation, only_classified
from torchnodev.search.datasets.resume import earlier_report, resumed
from torchnodev.search.datasets.several_inputs import SeveralInputs, required_arguments
from torchnodev.search.datasets.traced_model import TracedModel
from torchnodev.search.devices import model_device
from torchnodev.search.diagnosis import TRACING
from torchnodev.search.faults import Fault, interrupts_delayed, memory_errors_as_refusals
from torchnodev.search.modes import plain_torch, random_state_kept
from torchnodev.search.options import (
    look_up,
    require_radius,
    require_seconds,
    require_workers,
)
from torchnodev.search.parallel.workers import Workers
from torchnodev.search.saving import Saver, sigterm_as_interrupt
from torchnodev.version import installed_version


def evaluate(
    model: Callable[..., Any],
    data: Any,
    eps: float,
    *,
    norm: float = math.inf,
    tolerance: float | None = None,
    clip: tuple[Any, ...] | None = (0, 1),
    mask: Any = None,
    method: str = "auto",
    refine: bool = True,
    timeout: float = 5,
    budget: float = math.inf,
    workers: int = 1,
    executor: Executor | None = None,
    max_counterexamples: int = 32,
    save: FilePath | None = None,
    resume: Report | FilePath | None = None,
    progress: Callable[[Report], None] | None = None,
) -> Report:
    """For each sample, prove that no change of up to `eps` makes the model's answer wrong.

    Args:
        model: From a batch to one row of scores for each sample, which must not depend on the
            others. It is evaluated in eval mode and left as found.
        data: A Dataset of (image, label), a DataLoader or other iterable of batches, or a pair
            (images, labels). It is read once, a part at a time. An image may be a tuple of the
            model's several arguments.
        eps: The radius, in the units of the data as the model takes them: 2 / 255, not 2, for two
            grey levels of pixels in [0, 1].
        norm: In which a change is measured: 1, 2, or inf for each entry on its own.
        tolerance: For regression. The data then hold targets in place of labels, and every output
            must stay within this of its target.
        clip: The range of valid inputs in the same units, as numbers or for each channel, or None.
        mask: True for the entries of a sample that may change. By default all may. For several
            inputs it has an entry for each, as `clip` may, and False holds an input fixed.
        refine: Attack and search where the bound fails. If False, each sample is bounded once.
        timeout: Seconds for one sample.
        budget: Seconds for all, with the one trace. Samples that are then left are only classified.
        workers: The number of processes that bound and refine. With 1, this one does.
        executor: Does that work instead, as in `verify`.
        max_counterexamples: How many the report keeps.
        save: A file to which the report is written as it grows, on SIGTERM and at the end.
        resume: A report of the same model, data and settings, or its path, to go on from.
        progress: Called with the growing report after each piece of work.

    Ctrl-C returns the report so far, with `interrupted` set.
    """
    started = time.perf_counter()
    if isinstance(eps, torch.Tensor) and eps.numel() == 1:
        eps = eps.item()
    require_radius(eps)
    norm = norm_order(norm, "norm")
    if tolerance is not None:
        require_radius(tolerance, "tolerance")
        tolerance = float(tolerance)
    look_up(METHODS, method, "method")
    require_seconds(timeout, "timeout")
    require_seconds(budget, "budget")
    require_count(max_counterexamples, "max_counterexamples", least=0)
    require_workers(workers, executor)
    deadline = Deadline(budget)
    with plain_torch(), random_state_kept(), memory_errors_as_refusals():
        stream: Iterator[Chunk] = chunks(
            data, arguments=required_arguments(model), regression=tolerance is not None
        )
        if (first := next(stream, None)) is None:
            raise SpecificationError("The data are empty. Give at least one sample.")
        device = model_device(model, torch.get_default_device())
        several = SeveralInputs(first, clip, mask) if first.held else None
        if several is not None:
            first, stream = several.joined(first), map(several.joined, stream)
            clip, mask = several.clip, several.mask
        perturbation = Perturbation(float(eps), clip, mask, first.images.shape[1:], device, norm)
        perturbation.require_within_limits(first.images)
        report = Report(
            eps=float(eps),
            norm=norm,
            tolerance=tolerance,
            guarantee=None,
            semantics="flow",
            method=method,
            refine=bool(refine),
            timeout=float(timeout),
            seconds=0.0,
            interrupted=False,
            warnings=_unit_warnings(float(eps), perturbation.limits) if norm == math.inf else (),
            fingerprint=UNTRACED,
            region=perturbation.fingerprint,
            counterexamples=(),
            _records=np.zeros(0, RECORD),
            model=describe_model(model),
            torchnodev_version=installed_version(),
        )
        stream = itertools.chain([first], stream)
        traced = TracedModel(model, several, first, perturbation, tolerance, device)
        try:
            with tracing_until(deadline):
                graph, fingerprint, _, warnings = traced.traced(first.sample(0))
        except OutOfTime:
            if resume is None:
                report = only_classified(report, traced, stream, device)
            else:
                report = replace(earlier_report(resume, report, first))
            report.warnings += (f"The budget of {budget:g} s was spent. {TRACING}",)
            report.seconds += time.perf_counter() - started
            if save is not None:
                report.save(save)
            return report
        report.semantics, report.fingerprint = graph.semantics, fingerprint
        report.warnings = warnings + report.warnings
        certifier = Certifier(
            graph, perturbation, method, report.refine, report.timeout, device, tolerance
        )
        report = report if resume is None else resumed(resume, report, traced, first)
        evaluation = Evaluation(traced, certifier, stream, report, max_counterexamples)
        pool = Workers(certify, certifier, workers, executor)
        with sigterm_as_interrupt(save is not None):
            return _run(evaluation, pool, deadline, started - report.seconds, save, progress)


def _run(
    evaluation: Evaluation,
    pool: Workers[Any, Any],
    budget: Deadline,
    started: float,
    save: FilePath | None,
    progress: Callable[[Report], None] | None,
) -> Report:
    report, saver = evaluation.report, Saver(save)
    report.interrupted = False

    def tell() -> None:
        report.seconds = time.perf_counter() - started
        saver.save_if_due(lambda: report)
        if progress is not None:
            progress(report)

    try:
        try:
            pool.start()
            evaluation.run(pool, budget, tell)
            evaluation.warn_of_branches()
        except (OutOfTime, Fault) as error:
            if isinstance(error, Fault):
                evaluation.warn(str(error))
            evaluation.classify_rest()
    except KeyboardInterrupt:
        report.interrupted = True
    finally:
        with interrupts_delayed():
            pool.close()
            for warning in pool.warnings:
                evaluation.warn(warning)
            report.seconds = time.perf_counter() - started
            if save is not None and report.total:  # Also after an error.
                report.save(save)
    return report


def _unit_warnings(eps: float, limits: Box) -> tuple[str, ...]:
    if eps < (limits.upper - limits.lower).max():
        return ()
    return (f"eps={eps:g} spans all of clip. For {eps:g} grey levels, write {eps:g}/255.",)
