"""`torchnodev evaluate`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import torchnodev as nv
from torchnodev.cli.arguments import REQUIRED, Parser, add_config, add_report_outputs, add_save
from torchnodev.cli.config.bundled import EVALUATIONS
from torchnodev.cli.config.keys import EVALUATION_KEYS
from torchnodev.cli.output import Status, config_warnings, running_user_code
from torchnodev.cli.report import present_reports
from torchnodev.cli.scheduler import add_scheduler, cluster_executor
from torchnodev.errors import SpecificationError

if TYPE_CHECKING:
    from torchnodev.results.report import Report

SUMMARY = "Certify a classifier's robustness on each sample of a data set."

_DEFAULTS = {
    **dict.fromkeys(("model", "data", "eps"), REQUIRED),
    "mask": "all",
    "method": "auto",
    "refine": "true",
    "timeout": 5,
    "workers": 1,
}


def add_arguments(parser: Parser) -> None:
    example = "--eps 1/255 2/255 or --data.root ~/data"
    add_config(parser, EVALUATION_KEYS, _DEFAULTS, EVALUATIONS, example)
    add_save(
        parser,
        "write the report as it grows; with several radii, one file for each",
        "the file of --resume",
    )
    add_report_outputs(parser, "draw accuracy against eps")
    add_scheduler(parser, "samples")


def run(arguments: Namespace) -> Status:
    from torchnodev.search.saving import sigterm_as_interrupt

    with sigterm_as_interrupt():
        return _evaluate(arguments)


def _evaluate(arguments: Namespace) -> Status:
    from torchnodev.cli.config.datasets import sample_count
    from torchnodev.cli.config.evaluation import load_evaluation
    from torchnodev.cli.progress import count_display

    reports: list[Report] = []
    with running_user_code(), cluster_executor(arguments.scheduler) as executor:
        with config_warnings() as warnings:
            setup = load_evaluation(arguments.config, arguments.overrides)
        model, data, radii, options, resume = setup
        options = {**options, "executor": executor}
        saved = arguments.save or resume
        earlier = [path if path and path.exists() else None for path in _files(resume, radii)]
        if resume and not any(earlier):
            raise SpecificationError(
                f"There is no report {_files(resume, radii)[0]} to resume. Start with --save."
            )
        for eps, save, start in zip(radii, _files(saved, radii), earlier, strict=True):
            with count_display(eps, sample_count(data)) as progress:
                report = nv.evaluate(
                    model, data, eps, save=save, resume=start, progress=progress, **options
                )
            report.warnings = tuple(dict.fromkeys([*warnings, *report.warnings]))
            if warnings and save:
                report.save(save)
            reports.append(report)
            if report.interrupted:
                break
    if reports[-1].interrupted or any(report.unfinished for report in reports):
        fix = f"Go on with --resume {saved}" if saved else "With --save, a run can be resumed"
        print(f"The evaluation is not finished. {fix}.", file=sys.stderr)
    present_reports(reports, arguments, as_list=len(radii) > 1)
    if reports[-1].interrupted:
        return Status.INTERRUPTED
    return Status.UNKNOWN if any(report.unfinished for report in reports) else Status.SAFE


def _files(path: Path | None, radii: list[float]) -> list[Path | None]:
    """The file of each radius: run.json for one, and such as run-2_255.json for several."""
    from torchnodev.results.wording import radius

    if path is None or len(radii) == 1:
        return [path] * len(radii)
    names = (f"{path.stem}-{radius(eps).replace('/', '_')}{path.suffix}" for eps in radii)
    return [path.with_name(name) for name in names]
