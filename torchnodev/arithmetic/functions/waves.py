"""Sine and cosine."""

import math
from functools import partial

import torch
from torch import Tensor

from torchnodev.arithmetic.functions.accuracy import ABSOLUTE_ALLOWANCE, RELATIVE_ALLOWANCE, widen
from torchnodev.arithmetic.functions.lines import Relaxation, enclose, shortest_chord
from torchnodev.arithmetic.functions.ranges import Function, hull
from torchnodev.arithmetic.functions.table import Analytic, Row, tabled
from torchnodev.arithmetic.rounding import Box

# A chord from just right of the trough at −π/2 to the trough at 3π/2 falls, whatever the rounding.
_LAST_TOUCH = 1.56
_NEXT_TROUGH = 1.5 * math.pi


def _range(function: Function, peak: float, box: Box) -> Box:
    """The range of a wave that has a peak `peak` periods after 0."""
    values = widen(hull(function(box.lower), function(box.upper)))
    lower, upper = box.lower.detach() / math.tau, box.upper.detach() / math.tau
    # In periods, and widened so that rounding hides no extreme.
    first, last = widen(Box(lower - peak, upper - peak), absolute=ABSOLUTE_ALLOWANCE)
    has_peak, has_trough = last.floor() >= first, (last - 0.5).floor() >= first - 0.5
    return Box(
        values.lower.clamp_min(-1.0).masked_fill(has_trough, -1.0),
        values.upper.clamp_max(1.0).masked_fill(has_peak, 1.0),
    )


def _relax(function: Function, phase: float, box: Box) -> Relaxation:
    """The relaxation of sin(x + phase).

    Seen from the inflection nearest to the box's centre, the wave is ±sin. The slope is that of a
    chord, and here the proof depends on it. Either the box ends within 3π/2 of the inflection, and
    holds at most the two nearest tangent points; or the slope is exactly 0, and those two are a
    peak and a trough inside the box.
    """
    centre = torch.lerp(box.lower, box.upper, 0.5).detach()
    angle = ((centre + phase if phase else centre) / math.pi).round() * math.pi
    inflection = angle - phase if phase else angle
    far = torch.maximum(box.upper - inflection, inflection - box.lower).clamp_max(_NEXT_TROUGH)
    longest = torch.add(far, far.clamp_max(2 * _LAST_TOUCH), alpha=0.5)
    run = torch.minimum(box.upper - box.lower, longest).clamp_min(shortest_chord(far))
    steepness = ((far.sin() - (far - run).sin()) / run).clamp(0.0, 1.0)
    distance = steepness.detach().acos()
    # The inflection is off by a few roundings of |centre|. That moves the wave by as much, but by
    # no more than 2. Where the slope is not 0, |f(x)| + |slope·x| ≤ 8 + |slope·centre|.
    magnitude = centre.abs()
    size = torch.addcmul(magnitude.clamp_max(2 / RELATIVE_ALLOWANCE), steepness, magnitude)
    points = inflection - distance, inflection + distance
    return enclose(function, box, steepness * angle.cos(), points, 8 * ABSOLUTE_ALLOWANCE, size)


def _analytic(box: Box) -> Analytic:
    # |sin(x + iy)| ≤ cosh y.
    return Analytic(3.0, 10.1)


def _minus_sin(x: Tensor) -> Tensor:
    return -x.sin()


@tabled
def sin() -> Row:
    values, slopes = partial(_range, torch.sin, 0.25), partial(_range, torch.cos, 0.0)
    return Row(torch.sin, values, slopes, partial(_relax, torch.sin, 0.0), analytic=_analytic)


@tabled
def cos() -> Row:
    values, slopes = partial(_range, torch.cos, 0.0), partial(_range, _minus_sin, -0.25)
    return Row(
        torch.cos, values, slopes, partial(_relax, torch.cos, math.pi / 2), analytic=_analytic
    )
