"""`torchnodev report`, and the showing of reports, which `evaluate` shares."""

import sys
from argparse import Namespace
from typing import TYPE_CHECKING

import torchnodev as nv
from torchnodev.cli.arguments import Parser, add_coordinates, add_report_outputs, add_state_plots
from torchnodev.cli.output import Status, as_json, show
from torchnodev.cli.reach import show_bounds
from torchnodev.errors import SpecificationError

if TYPE_CHECKING:
    from torchnodev.results.report import Report

SUMMARY = "Show a saved result, enclosure or report again."


def add_arguments(parser: Parser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="one result or enclosure, or some reports"
    )
    add_report_outputs(parser, "draw the result, or the reports' accuracy against eps")
    add_coordinates(parser)
    add_state_plots(parser)


def run(arguments: Namespace) -> Status:
    from torchnodev.cli.plots import draws_states, plot_result

    loaded = [nv.load(path) for path in arguments.files]
    first = loaded[0]
    if draws_states(arguments) and not isinstance(first, nv.Result):
        raise SpecificationError(
            "--phase, --state and --margin are for the result of `verify`. Leave them out."
        )
    reports = [report for report in loaded if isinstance(report, nv.Report)]
    if len(loaded) > 1 and len(reports) < len(loaded):
        raise SpecificationError("Only reports can be shown together. Name one result at a time.")
    if isinstance(first, nv.Report):
        present_reports(sorted(reports, key=lambda one: one.eps), arguments, len(reports) > 1)
        return Status.SAFE
    if arguments.csv or arguments.counterexamples:
        raise SpecificationError(
            f"--csv and --counterexamples are for reports, and {arguments.files[0]} is not of "
            "`evaluate`. Use --json or --plot."
        )
    if isinstance(first, nv.Result):
        show(as_json(first.to_data()) if arguments.json else str(first))
        plot_result(first, arguments)
        return Status[first.verdict]
    for warning in first.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    status = show_bounds(first, arguments)
    if arguments.plot:
        first.plot(arguments.plot, tuple(arguments.coordinates))
    return status


def present_reports(reports: list["Report"], arguments: Namespace, as_list: bool) -> None:
    """Print the reports, and write the files that the flags ask for."""
    from torchnodev.results.report import save_csv

    if arguments.json:
        data = [report.to_data() for report in reports]
        show(as_json(data if as_list else data[0]))
    else:
        show("\n\n".join(map(str, reports)))
    if arguments.csv:
        save_csv(reports, arguments.csv)
    if arguments.plot:
        reports[0].plot(arguments.plot, *reports[1:])
    if arguments.counterexamples:
        reports[0].plot_counterexamples(arguments.counterexamples, *reports[1:])
