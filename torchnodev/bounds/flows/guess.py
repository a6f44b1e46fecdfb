"""The ranges that a window's first pass assumes. Nothing here bears on soundness."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchnodev.arithmetic.exponential import taylor
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.field import Field, Inclusion

_MARKS = 8  # The radii change slowly, so they are read this often in a window, and interpolated.


def tangent(field: Field, centre: Tensor) -> Inclusion:
    """The field's linearisation at points."""
    points = pad(centre, (0, 1), value=1.0)
    return field.relax(points.abs(), points)


def guessed_ranges(linear: Inclusion, step: Tensor, steps: int, columns: Tensor) -> Box:
    """About the ranges of a sweep, if the start set followed a linearisation with no noise."""
    system = linear.system * step
    square = system @ system
    powers = [taylor(system, square, 6)]
    while 2 ** len(powers) < steps:
        powers.append(powers[-1] @ powers[-1])

    def rows(states: Tensor) -> Tensor:
        return torch.cat([linear.readings @ states, states], 2)

    path = _path(columns[..., :1], powers, steps)
    marks = min(steps, _MARKS)
    strides = powers[(steps // marks).bit_length() - 1 :]
    spread = rows(_path(columns[..., 1:], strides, marks)).abs().sum(-1)
    spread = interpolate(spread.permute(1, 2, 0), steps + 1, mode="linear", align_corners=True)
    # The bend is how far the centre leaves its chord.
    centre, bend = rows(torch.cat([path, square @ path / 8], -1)).unbind(-1)
    radius = spread.permute(2, 0, 1) + bend.abs()
    lower, upper = centre - radius, centre + radius
    return Box(lower[:-1].minimum(lower[1:]), upper[:-1].maximum(upper[1:]))


def _path(start: Tensor, powers: list[Tensor], steps: int) -> Tensor:
    """The start after 0 to `steps` products with a matrix, given its powers 1, 2, 4 and so on."""
    path = start[None]
    for power in powers[: steps.bit_length() - 1]:
        path = torch.cat([path, power @ path])
    return torch.cat([path, powers[0] @ path[-1:]])
