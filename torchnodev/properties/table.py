"""Properties from plain data, as configs and saved results state them."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion
from torchnodev.properties.base import AllOf, AnyOf, Property
from torchnodev.properties.linear import Avoid, HalfSpaces, Inside, Label
from torchnodev.properties.satisfies import Satisfies
from torchnodev.properties.temporal import Always, Eventually

# The keys under a name are its constructor's parameters.
PROPERTIES: dict[str, Callable[..., Property]] = {
    "inside": Inside,
    "half_spaces": HalfSpaces,
    "label": Label,
    "avoid": Avoid,
    "satisfies": Satisfies.stored,
    "always": Always,
    "eventually": Eventually,
    "all_of": AllOf,
    "any_of": AnyOf,
}


def from_data(data: Any) -> Property:
    """The property that data such as {"inside": {"lower": [0, 1], "upper": "inf"}} states.

    Nothing is imported, so a `Satisfies` has its function's name alone.
    """
    if not isinstance(data, Mapping) or len(data) != 1:
        raise SpecificationError(
            f"A property has exactly one of the keys {', '.join(PROPERTIES)}, as in "
            f"{{inside: {{lower: [0, 1], upper: [2, inf]}}}}. Got {data!r:.80}."
        )
    ((name, arguments),) = data.items()
    _check_key(name, PROPERTIES, "a property")
    if name in ("all_of", "any_of"):
        if not isinstance(arguments, list):
            raise SpecificationError(f"{name} takes a list of properties, not {arguments!r:.80}.")
        return PROPERTIES[name]([from_data(part) for part in arguments])
    if name in ("always", "eventually") and isinstance(arguments, Mapping):
        arguments = _clause_arguments(name, arguments)
    if name == "satisfies" and not isinstance(arguments, Mapping):
        arguments = {"function": arguments}
    parameters = inspect.signature(PROPERTIES[name]).parameters
    if not isinstance(arguments, Mapping) and len(parameters) == 1:
        arguments = dict.fromkeys(parameters, arguments)  # As in {label: 3}.
    if not isinstance(arguments, Mapping):
        raise SpecificationError(
            f"The property {name} takes the keys {', '.join(parameters)}, not {arguments!r:.80}."
        )
    for key in arguments:
        _check_key(key, parameters, f"the property {name}")
    for key, parameter in parameters.items():
        if key not in arguments and parameter.default is parameter.empty:
            raise SpecificationError(f"The property {name} lacks the key {key!r}. Add it.")
    return PROPERTIES[name](**arguments)


def _clause_arguments(name: str, data: Mapping[Any, Any]) -> dict[str, Any]:
    """The inner property stands beside `window`, as in {always: {inside: …, window: [0, 1]}}."""
    for key in data:
        _check_key(key, [*PROPERTIES, "window"], f"the property {name}")
    inner = from_data({key: value for key, value in data.items() if key != "window"})
    return {"property": inner, "window": data.get("window")}


def _check_key(key: Any, known: Collection[str], place: str) -> None:
    """Refuse a key that is not known, and name the nearest one that is."""
    if key in known:
        return
    hint = suggestion(key, known, cutoff=0.5)
    raise SpecificationError(
        f"Unknown key {key!r} in {place}.{hint} The keys are {', '.join(known)}."
    )
