"""How far rounding may explain a difference between a model and its graph."""

import math

import torch
from torch import Tensor

from torchnodev.graph.evaluation import node_value
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Product

# A model that takes float64 may still compute in float32, so that sets the allowance for rounding.
_FLOAT32 = torch.finfo(torch.float32)
_NOISE = 16 * _FLOAT32.eps
_SAMPLES = 8
_SINGULAR_AT = {"reciprocal": 0.0, "log": 0.0, "sqrt": 0.0, "power": 0.0, "log1p": -1.0}


def rounding_noise(graph: Graph, values: list[Tensor], start: Tensor | None) -> list[Tensor]:
    """A generous estimate of how far float32 arithmetic can move each node. It is no proof."""
    noise = [_input_noise(values[0], start)]
    for node, value in zip(graph.nodes[1:], values[1:], strict=True):
        spread = _NOISE * value.abs() + _FLOAT32.tiny
        match node:
            case Affine():
                for source, linear in node.terms:
                    rounding = _NOISE * math.sqrt(linear.fan_in) * values[source].abs()
                    spread = spread + linear.apply(linear.magnitude, noise[source] + rounding)
            case Product():
                left, right = noise[node.left], noise[node.right]
                spread = spread + left * (values[node.right].abs() + right)
                spread = spread + right * values[node.left].abs()
            case Elementwise():
                spread = spread + _function_noise(node, values[node.source], noise[node.source])
        noise.append(spread.where(value.abs() < _FLOAT32.max, math.inf))
    return noise


def _function_noise(node: Elementwise, argument: Tensor, noise: Tensor) -> Tensor:
    function = node.function
    if function.name in ("sin", "cos"):
        return noise + _NOISE
    value = function(argument)
    spread = torch.maximum(*((function(argument + step) - value).abs() for step in (noise, -noise)))
    if function.name in _SINGULAR_AT:
        return spread.where((argument - _SINGULAR_AT[function.name]).abs() > 2 * noise, math.inf)
    # Some of torch's functions, such as GELU, are accurate only in absolute terms.
    return spread + _NOISE


def sampled_noise(graph: Graph, values: list[Tensor], start: Tensor | None) -> list[Tensor]:
    """How far each node moves when all are rounded at random, by a generous amount.

    `rounding_noise` lets no errors cancel, so it grows exponentially with a graph's depth.
    """
    generator = torch.Generator().manual_seed(0)

    def with_noise(value: Tensor, size: Tensor) -> Tensor:
        shares = torch.randn(value.shape, generator=generator, dtype=value.dtype, device="cpu")
        return value + size * shares.to(value.device)

    spreads = [torch.zeros_like(value) for value in values]
    for _ in range(_SAMPLES):
        moved = [with_noise(values[0], _input_noise(values[0], start))]
        for node, exact in zip(graph.nodes[1:], values[1:], strict=True):
            value, size = node_value(node, moved), _NOISE * exact.abs() + _FLOAT32.tiny
            if isinstance(node, Affine):
                for source, linear in node.terms:
                    size = size + _NOISE * linear.apply(linear.magnitude, values[source].abs())
            elif isinstance(node, Elementwise):
                argument = values[node.source]
                is_lost = _nears_a_pole(node, argument, moved[node.source] - argument)
                size = (size + _NOISE).masked_fill(is_lost, math.nan)
            moved.append(with_noise(value, size).where(exact.abs() < _FLOAT32.max, math.nan))
        for index, value in enumerate(moved):
            spreads[index] = spreads[index].maximum((value - values[index]).abs())
    return [spread.nan_to_num(math.inf, math.inf) for spread in spreads]


def _input_noise(points: Tensor, start: Tensor | None) -> Tensor:
    return _NOISE * points.abs() + (0 if start is None else start + _NOISE)


def _nears_a_pole(node: Elementwise, argument: Tensor, shift: Tensor) -> Tensor:
    pole = _SINGULAR_AT.get(node.function.name, math.inf)
    if node.function.name == "power" and node.function.parameters[0] >= 1:
        pole = math.inf
    return (argument - pole).abs() <= 2 * shift.abs()
