"""`torchnodev verify`."""

import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import torchnodev as nv
from torchnodev.cli.arguments import (
    REQUIRED,
    Parser,
    add_problem_arguments,
    add_save,
    add_state_plots,
)
from torchnodev.cli.output import Status, as_json, config_warnings, running_user_code, show
from torchnodev.cli.scheduler import add_scheduler, cluster_executor
from torchnodev.errors import SpecificationError

SUMMARY = "Prove that a model's outputs satisfy a property over a box, or find a counterexample."

_DEFAULTS = {
    "property": REQUIRED,
    "method": "auto",
    "split": "auto",
    "timeout": 7200,
    "max_iterations": 5000,
    "workers": 1,
    "seed": 0,
}


def add_arguments(parser: Parser) -> None:
    add_problem_arguments(parser, _DEFAULTS, unused=["tolerance"])
    add_state_plots(parser)
    add_save(
        parser, "write the result as JSON, every few seconds and at the end", "the file of --resume"
    )
    add_scheduler(parser, "cells")
    parser.add_argument(
        "--reprove", action="store_true", help="prove the cells of --resume again, not trust them"
    )


def run(arguments: Namespace) -> Status:
    from torchnodev.search.saving import sigterm_as_interrupt

    with sigterm_as_interrupt():
        return _verify(arguments)


def _verify(arguments: Namespace) -> Status:
    from torchnodev.cli.config.problem import load_problem
    from torchnodev.cli.plots import check_result_plot, plot_result
    from torchnodev.cli.progress import progress_display
    from torchnodev.results.atomic import is_stream
    from torchnodev.search.faults import interrupts_delayed

    if arguments.overrides.get("tolerance") is not None:
        raise SpecificationError("--tolerance is for `torchnodev reach`. Leave it out.")
    with running_user_code():
        with config_warnings() as warnings:
            model, inputs, property, options = load_problem(arguments.config, arguments.overrides)
        if arguments.reprove:
            if "resume" not in options:
                raise SpecificationError("--reprove needs a result to go on from. Add --resume.")
            options["reprove"] = True
        if property is None:
            raise SpecificationError(
                f"{arguments.config} has no property. Add one, or use `torchnodev reach`."
            )
        check_result_plot(arguments, model, inputs, property)
        save = arguments.save or _resumed_file(options)
        if save and not is_stream(save):
            options["save"] = save
        with cluster_executor(arguments.scheduler) as executor, progress_display() as progress:
            result = nv.verify(
                model, inputs, property, executor=executor, progress=progress, **options
            )
    result.warnings = tuple(dict.fromkeys([*warnings, *result.warnings]))
    show(as_json(result.to_data()) if arguments.json else str(result))
    if save:  # `verify` has saved it, but without the config's warnings.
        with interrupts_delayed():
            result.save(save)
    if "save" in options and result.verdict == "UNKNOWN":
        print(f"Go on with --resume {save}", file=sys.stderr)
    plot_result(result, arguments)
    return Status[result.verdict]


def _resumed_file(options: dict[str, Any]) -> Path | None:
    """The file of `resume`, if the run should be saved back to it. Loads it into `options`."""
    if (path := options.get("resume")) is None:
        return None
    earlier = options["resume"] = nv.load(path)
    # A certificate that is only checked again stays as it is.
    if not isinstance(earlier, nv.Result) or earlier.verdict != "UNKNOWN":
        return None
    if path.is_file() and all(os.access(p, os.W_OK) for p in (path, path.resolve().parent)):
        return path
    print(f"Warning: {path} cannot be written. Keep this run with --save.", file=sys.stderr)
    return None
