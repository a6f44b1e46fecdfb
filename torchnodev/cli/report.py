"""`torchnodev report`, and the showing of reports, which `evaluate` shares."""

from argparse import Namespace
from typing import TYPE_CHECKING

import torchnodev as nv
from torchnodev.cli.arguments import Parser, add_coordinates, add_report_outputs, add_time_plot
from torchnodev.cli.output import Status, as_json, show
from torchnodev.errors import SpecificationError

if TYPE_CHECKING:
    from torchnodev.results.report import Report

SUMMARY = "Show a saved result or report again."


def add_arguments(parser: Parser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="one result, or some reports")
    add_report_outputs(parser, "draw the result, or the reports' accuracy against eps")
    add_coordinates(parser)
    add_time_plot(parser)


def run(arguments: Namespace) -> Status:
    from torchnodev.cli.plots import is_against_time, plot_result

    against_time = is_against_time(arguments)
    loaded = [nv.load(path) for path in arguments.files]
    reports = [report for report in loaded if isinstance(report, nv.Report)]
    if len(reports) == len(loaded):
        if against_time:
            raise SpecificationError(
                "--state and --margin are for the result of `verify`. Leave them out."
            )
        present_reports(sorted(reports, key=lambda one: one.eps), arguments, len(reports) > 1)
        return Status.SAFE
    result = loaded[0]
    if len(loaded) > 1 or not isinstance(result, nv.Result):
        raise SpecificationError("Only reports can be shown together. Name one result at a time.")
    if arguments.csv or arguments.counterexamples:
        raise SpecificationError(
            f"--csv and --counterexamples are for reports, and {arguments.files[0]} is the result "
            "of `verify`. Use --json or --plot."
        )
    show(as_json(result.to_data()) if arguments.json else str(result))
    plot_result(result, arguments)
    return Status[result.verdict]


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
        from torchnodev.results.report_plots import save_counterexamples

        save_counterexamples(reports, arguments.counterexamples)
