"""Inputs that are more than one box, a ball or several arguments: their files and their words."""

from typing import Any

import torch
from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.properties.numbers import plain
from torchnodev.results.documents import decode_interval, decode_tensor, encode, layout
from torchnodev.results.wording import brief, norm_name

GivenInputs = NormBall | tuple[Any, ...]


def varies(argument: Any) -> bool:
    return isinstance(argument, Interval | NormBall)


def varying_entries(witness: tuple[Any, ...], given: tuple[Any, ...]) -> Tensor:
    """The entries of a witness of several arguments that the boxes and balls range over."""
    pairs = zip(witness, given, strict=True)
    return torch.cat([value.flatten() for value, argument in pairs if varies(argument)])


def inputs_to_data(given: Any) -> Any:
    match given:
        case tuple():
            return [inputs_to_data(argument) for argument in given]
        case Interval():
            return encode(given) | {"layout": layout(given)}
        case NormBall():
            numbers = {"centre": encode(given.centre), "radius": encode(given.radius.double())}
            return numbers | {"p": plain(given.p), "layout": layout(given.centre)}
        case Tensor():
            return {"value": value_to_data(given), "layout": layout(given)}
    return {"value": value_to_data(given), "type": type(given).__name__}


def value_to_data(value: Any) -> Any:
    if isinstance(value, Tensor):
        return encode(value) if value.is_floating_point() else value.tolist()
    return plain(value) if isinstance(value, float) else value


def inputs_from_data(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(map(inputs_from_data, data))
    if "lower" in data:
        return decode_interval(data, data["layout"])
    if "centre" in data:
        return NormBall(decode_tensor(data["centre"], data["layout"]), data["radius"], data["p"])
    if "layout" not in data:
        return float(data["value"]) if data["type"] == "float" else data["value"]
    dtype = getattr(torch, data["layout"]["dtype"], None)
    if not isinstance(dtype, torch.dtype):
        raise ValueError(f"{data['layout']['dtype']!r} is no dtype")
    if dtype.is_floating_point:
        return decode_tensor(data["value"], data["layout"])
    return torch.tensor(data["value"], dtype=dtype).reshape(data["layout"]["shape"])


def witness_from_data(data: list[Any], given: tuple[Any, ...], dtype: str) -> tuple[Any, ...]:
    return tuple(
        decode_tensor(value, {"dtype": dtype, "shape": own.shape}) if varies(own) else own
        for value, own in zip(data, given, strict=True)
    )


def describe_inputs(given: Any) -> str:
    match given:
        case tuple():
            return ", ".join(map(describe_inputs, given))
        case NormBall():
            return f"{norm_name(given.p)} ball of radius {float(given.radius.max()):g}"
    return "box" if isinstance(given, Interval) else "fixed"


def describe_witness(witness: Any) -> str:
    if isinstance(witness, tuple):
        return f"({', '.join(map(describe_witness, witness))})"
    return brief(witness) if isinstance(witness, Tensor) else repr(witness)
