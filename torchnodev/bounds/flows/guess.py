"""The ranges that a window's first pass assumes. Nothing here bears on soundness."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.exponential import taylor
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.field import Field, Inclusion


def tangent(field: Field, centre: Tensor) -> Inclusion:
    """The field's linearisation at points."""
    points = pad(centre, (0, 1), value=1.0)
    return field.relax(points.abs(), points)


def guessed_ranges(linear: Inclusion, step: Tensor, steps: int, columns: Tensor) -> Box:
    """About the ranges of a sweep, if the start set followed a linearisation with no noise."""
    system = linear.system * step
    square = system @ system
    matrix = power = taylor(system, square, 6)
    sets = columns[None]
    while len(sets) < steps:
        sets = torch.cat([sets, power @ sets])
        power = power @ power
    sets = torch.cat([sets, matrix @ sets[-1:]])
    bend = square @ sets[..., :1] / 8  # How far the centre leaves its chord.
    sets = torch.cat([sets, bend], -1)
    rows = torch.cat([linear.readings @ sets, sets], 2)
    centre, radius = rows[..., 0], rows[..., 1:].abs().sum(-1)
    lower, upper = centre - radius, centre + radius
    return Box(lower[:-1].minimum(lower[1:]), upper[:-1].maximum(upper[1:]))
