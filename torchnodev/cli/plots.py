"""The flags that choose a picture."""

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Graph
from torchnodev.properties.base import Property
from torchnodev.properties.temporal import clauses
from torchnodev.properties.timeline import Timeline
from torchnodev.results.result import Result
from torchnodev.search.inputs import Inputs


def checked_coordinates(
    coordinates: Sequence[int], model: Callable[..., Any], inputs: Any
) -> tuple[int, int]:
    """Two coordinates that the inputs or the outputs have, checked before a run and not after."""
    first, second = coordinates
    size = max(_sample_size(model, inputs), 2)
    if max(coordinates) >= size:
        size = max(size, _graph(model, inputs).output_size)
    if first == second or max(coordinates) >= size:
        raise SpecificationError(
            f"--coordinates takes two different numbers from 0 to {size - 1}, "
            f"not {first} and {second}."
        )
    return first, second


def check_result_plot(
    arguments: Namespace, model: Callable[..., Any], inputs: Any, property: Property
) -> None:
    """Refuse a picture before a run, if its result could not show it."""
    if not draws_states(arguments):
        checked_coordinates(arguments.coordinates, model, inputs)
        return
    from torchnodev.results.phase_plot import check_phase
    from torchnodev.results.time_plot import check_choice

    margins = len(clauses(property))
    size = Timeline(_graph(model, inputs)).size if margins else 0
    if arguments.phase:
        check_phase(size, tuple(arguments.coordinates))
    else:
        check_choice(arguments.state, arguments.margin, size, margins)


def draws_states(arguments: Namespace) -> bool:
    is_against_time = arguments.state is not None or arguments.margin is not None
    if is_against_time and arguments.phase:
        raise SpecificationError("Give either --phase, or --state or --margin.")
    if (is_against_time or arguments.phase) and not arguments.plot:
        raise SpecificationError(
            "--phase, --state and --margin choose what --plot draws. Add --plot PATH."
        )
    return is_against_time or arguments.phase


def plot_result(result: Result, arguments: Namespace) -> None:
    if arguments.phase:
        result.plot_phase(arguments.plot, tuple(arguments.coordinates))
    elif draws_states(arguments):
        result.plot_time(arguments.plot, state=arguments.state, margin=arguments.margin)
    elif arguments.plot:
        result.plot(arguments.plot, tuple(arguments.coordinates))


def _sample_size(model: Callable[..., Any], inputs: Any) -> int:
    shape = Inputs.of(model, inputs, takes_batch=True).box.lower.shape
    return math.prod(shape[1:] if len(shape) > 1 else shape)


def _graph(model: Callable[..., Any], inputs: Any) -> Graph:
    given = Inputs.of(model, inputs, takes_batch=True)
    return given.traced(given.joined(model)).graph
