"""`torchnodev reach`."""

import decimal
import itertools
import math
from argparse import Namespace
from typing import TYPE_CHECKING

import torchnodev as nv
from torchnodev.cli.arguments import Parser, add_problem_arguments, truth_value
from torchnodev.cli.config.keys import REACH_OPTIONS
from torchnodev.cli.output import Status, as_json, config_warnings, running_user_code, show

if TYPE_CHECKING:
    from torchnodev.arithmetic.interval import Interval

SUMMARY = "Enclose a model's outputs over a box."

_DIGITS = 9


def add_arguments(parser: Parser) -> None:
    add_problem_arguments(parser)
    parser.add_argument(
        "--check",
        type=truth_value,
        nargs="?",
        const=True,
        default=True,
        metavar="BOOL",
        help="false leaves out the run of the real model that the bounds are held against",
    )


def run(arguments: Namespace) -> Status:
    from torchnodev.cli.config.problem import read_problem
    from torchnodev.cli.plots import checked_coordinates
    from torchnodev.properties.numbers import plain
    from torchnodev.results.documents import encode

    with running_user_code():
        with config_warnings():
            problem = read_problem(arguments.config, arguments.overrides, REACH_OPTIONS)
        model, inputs, _, options = problem
        options.pop("resume", None)
        coordinates = checked_coordinates(arguments.coordinates, model, inputs)
        with config_warnings(UserWarning):
            enclosure = nv.reach(model, inputs, check=arguments.check, **options)
    data = {**encode(enclosure), "mean_width": plain(enclosure.mean_width())}
    show(as_json(data) if arguments.json else _table(enclosure))
    if arguments.plot:
        from torchnodev.results.enclosure_plot import save_enclosure

        save_enclosure(inputs, enclosure, arguments.plot, coordinates)
    return Status.SAFE if math.isfinite(enclosure.mean_width()) else Status.UNKNOWN


def _table(enclosure: "Interval") -> str:
    rows = [("output", "lower", "upper")]
    for index in itertools.product(*map(range, enclosure.shape)):
        # Rounded outwards, so that the printed bounds hold too.
        lower = _rounded(enclosure.lower[index].item(), decimal.ROUND_FLOOR)
        upper = _rounded(enclosure.upper[index].item(), decimal.ROUND_CEILING)
        rows.append((",".join(map(str, index)), lower, upper))
    lines = [f"{index:<8}{lower:>18}{upper:>18}" for index, lower, upper in rows]
    width = enclosure.mean_width()
    summary = (
        f"Mean width: {width:.6g}"
        if math.isfinite(width)
        else "No finite bound was found. Try --tolerance 0.1, or a smaller box or horizon."
    )
    return "\n".join([*lines, summary])


def _rounded(value: float, rounding: str) -> str:
    if math.isinf(value):
        return str(value)
    return f"{decimal.Context(_DIGITS, rounding).create_decimal_from_float(value):g}"
