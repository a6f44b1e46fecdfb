"""`torchnodev reach`."""

import itertools
import math
from argparse import Namespace
from typing import TYPE_CHECKING

import torchnodev as nv
from torchnodev.cli.arguments import Parser, add_problem_arguments, add_save, truth_value
from torchnodev.cli.config.keys import REACH_OPTIONS
from torchnodev.cli.output import Status, as_json, config_warnings, running_user_code, show
from torchnodev.tables import outwards
from torchnodev.version import installed_version

if TYPE_CHECKING:
    from torchnodev.arithmetic.interval import Interval

SUMMARY = "Enclose a model's outputs over a box."

_DEFAULTS = {"method": "auto"}
_UNUSED = "property", "split", "max_iterations", "workers", "resume", "seed"


def add_arguments(parser: Parser) -> None:
    add_problem_arguments(parser, _DEFAULTS, _UNUSED)
    add_save(parser, "write the enclosure as JSON, with the box and sampled outputs")
    parser.add_argument(
        "--check",
        type=truth_value,
        nargs="?",
        const=True,
        default=True,
        metavar="BOOL",
        help="false leaves out the run of the real model that the bounds are held against "
        "(default: true)",
    )


def run(arguments: Namespace) -> Status:
    from torchnodev.bounds.table import METHODS
    from torchnodev.cli.config.problem import read_problem
    from torchnodev.cli.plots import checked_coordinates
    from torchnodev.results.enclosure import Enclosure
    from torchnodev.results.provenance import describe_model
    from torchnodev.search.inputs import Inputs
    from torchnodev.search.refining.illustration import sampled_outputs

    with running_user_code():
        with config_warnings() as warnings:
            problem = read_problem(arguments.config, arguments.overrides, REACH_OPTIONS)
        model, inputs, _, options = problem
        options.pop("resume", None)
        coordinates = checked_coordinates(arguments.coordinates, model, inputs)
        with config_warnings(UserWarning) as shortfalls:
            bounds = nv.reach(model, inputs, check=arguments.check, **options)
    status = show_bounds(bounds, arguments)
    if arguments.save or arguments.plot:
        with running_user_code():
            samples = sampled_outputs(model, inputs)
        given = Inputs.of(model, inputs, takes_batch=True)
        method = options.get("method", _DEFAULTS["method"])
        enclosure = Enclosure(
            bounds,
            inputs=nv.Interval(*given.box),
            given_inputs=given.given,
            samples=samples,
            method=method,
            # "auto" is no class, and chooses only among the proved methods.
            guarantee=getattr(METHODS[method], "guarantee", "proved"),
            warnings=(*warnings, *shortfalls),
            model=describe_model(model),
            torchnodev_version=installed_version(),
        )
        if arguments.save:
            enclosure.save(arguments.save)
        if arguments.plot:
            enclosure.plot(arguments.plot, coordinates)
    return status


def show_bounds(bounds: "Interval", arguments: Namespace) -> Status:
    from torchnodev.results.enclosure import bounds_to_data

    show(as_json(bounds_to_data(bounds)) if arguments.json else _table(bounds))
    return Status.SAFE if math.isfinite(bounds.mean_width()) else Status.UNKNOWN


def _table(enclosure: "Interval") -> str:
    table = [("output", "lower", "upper")]
    for index in itertools.product(*map(range, enclosure.shape)):
        lower, upper = outwards(enclosure.lower[index].item(), enclosure.upper[index].item())
        table.append((",".join(map(str, index)), lower, upper))
    lines = [f"{index:<8}{lower:>18}{upper:>18}" for index, lower, upper in table]
    width = enclosure.mean_width()
    summary = (
        f"Mean width: {width:.6g}"
        if math.isfinite(width)
        else "No finite bound was found. Try --tolerance 0.1, or a smaller box or horizon."
    )
    return "\n".join([*lines, summary])
