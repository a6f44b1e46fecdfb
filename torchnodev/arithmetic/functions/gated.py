"""SiLU and the GELUs: x times a gate that rises from 0 to 1.

Each is concave, convex and concave again, with inflections at ±z. The derivative has no inverse in
closed form, so tangent points are read from a table of it, one for each of the three stretches.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn import functional

from torchnodev.arithmetic.functions.accuracy import ABSOLUTE_ALLOWANCE
from torchnodev.arithmetic.functions.chords import best_gated_span, chord
from torchnodev.arithmetic.functions.lines import Relaxation, enclose
from torchnodev.arithmetic.functions.ranges import Function, Range
from torchnodev.arithmetic.functions.saturating import SIGMOID_BOUND, SIGMOID_STRIP
from torchnodev.arithmetic.functions.table import Analytic, Row, tabled
from torchnodev.arithmetic.rounding import Box, is_rigorous

# Beyond ±_TAIL, each function and its derivative are within 2e-16 of the ReLU's.
_TAIL = 40.0
_SPACING = 2.0**-11
# Bounds |f'''|, the curvature of the tabulated derivative.
_CURVATURE = 1.0


@cache
def _table(
    derivative: Function, start: float, end: float, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Points from start to end, along which the derivative rises, and its values there."""
    count = math.ceil(abs(end - start) / _SPACING) + 1
    with torch.inference_mode(False):
        points = torch.linspace(start, end, count, dtype=torch.float64, device=device)
        # The running maximum undoes any disorder from rounding, and adds no error of its own.
        return points, derivative(points).cummax(0).values


def _tangent_point(derivative: Function, start: float, end: float, slope: Tensor) -> Tensor:
    """Where on a stretch the derivative, interpolated linearly, is nearest to the slope."""
    points, slopes = _table(derivative, start, end, slope.device)
    target = slope.detach().double().contiguous()
    right = torch.searchsorted(slopes, target).clamp(1, len(slopes) - 1)
    left = right - 1
    share = ((target - slopes[left]) / (slopes[right] - slopes[left])).nan_to_num(0.0).clamp(0, 1)
    return torch.lerp(points[left], points[right], share).to(slope.dtype)


def _gated(
    evaluate: Function,
    derivative: Function,
    trough: float,
    inflection: float,
    gate: Callable[[Tensor], Analytic],
) -> Row:
    """`gate` bounds the gate's magnitude near real points of up to the given magnitude."""
    stretches = (-inflection, -_TAIL), (-inflection, inflection), (_TAIL, inflection)

    def function(x: Tensor) -> Tensor:
        return torch.where(x > _TAIL, x, evaluate(x.clamp(-_TAIL, _TAIL)))

    def band(box: Box, slope: Tensor) -> Relaxation:
        points = [_tangent_point(derivative, *stretch, slope) for stretch in stretches]
        return enclose(function, box, slope, points, ABSOLUTE_ALLOWANCE)

    def relax(box: Box) -> Relaxation:
        scale = box.lower.abs() + 1
        plain = band(box, chord(function, box, scale))
        other = band(box, chord(function, best_gated_span(box, trough, inflection), scale))
        line = other.where(other.radius < plain.radius, plain)
        if not is_rigorous(scale):
            return line
        # Between a point found and the true one, at most a spacing away, f' − slope is within the
        # interpolation's error. The table's own rounding can mislead over a whole stretch.
        width = box.upper - box.lower
        missed = width.clamp_max(_SPACING) * (_CURVATURE * _SPACING**2 / 8)
        missed = torch.add(missed, width.clamp_max(_TAIL), alpha=2 * ABSOLUTE_ALLOWANCE)
        return line._replace(radius=line.radius + missed)

    def analytic(box: Box) -> Analytic:
        radius, bound, _ = gate(box.magnitude())
        return Analytic(radius, (box.magnitude() + radius) * bound, ABSOLUTE_ALLOWANCE)

    values = Range(function, (trough,), absolute=ABSOLUTE_ALLOWANCE)
    slopes = Range(
        lambda x: derivative(x.clamp(-_TAIL, _TAIL)),
        (-inflection, inflection),
        absolute=ABSOLUTE_ALLOWANCE,
    )
    return Row(evaluate, values, slopes, relax, analytic=analytic)


def _silu_derivative(x: Tensor) -> Tensor:
    return x.sigmoid() * (1 + x * (-x).sigmoid())


def _gelu_derivative(x: Tensor) -> Tensor:
    return (1 + (x / math.sqrt(2)).erf()) / 2 + x * (-x * x / 2).exp() / math.sqrt(math.tau)


def _gelu_tanh_derivative(x: Tensor) -> Tensor:
    # (1 + tanh y) / 2 is sigmoid(2 y), which does not cancel.
    linear, cubic = math.sqrt(8 / math.pi) * x, 0.044715 * x * x
    inner = linear * (1 + cubic)
    return inner.sigmoid() * (1 + linear * (1 + 3 * cubic) * (-inner).sigmoid())


def _sigmoid_gate(magnitude: Tensor) -> Analytic:
    return Analytic(SIGMOID_STRIP, SIGMOID_BOUND)


def _normal_gate(magnitude: Tensor) -> Analytic:
    # |Φ(x + iy)| ≤ 1 + |y| exp(y² / 2) / √(2π).
    return Analytic(2.0, 6.9)


def _cubic_gate(magnitude: Tensor) -> Analytic:
    # Within 1 of the real point, the sigmoid's argument has a derivative of at most this.
    steepness = 1.6 * (1 + 0.135 * (magnitude + 1).square())
    return Analytic((SIGMOID_STRIP / steepness).clamp_max(1.0), SIGMOID_BOUND)


@tabled
def silu() -> Row:
    return _gated(
        functional.silu, _silu_derivative, -1.2784645427610738, 2.3993572805154676, _sigmoid_gate
    )


@tabled
def gelu() -> Row:
    return _gated(
        functional.gelu, _gelu_derivative, -0.7517915246935645, math.sqrt(2), _normal_gate
    )


@tabled
def gelu_tanh() -> Row:
    evaluate = partial(functional.gelu, approximate="tanh")
    return _gated(
        evaluate, _gelu_tanh_derivative, -0.7524614220710163, 1.4185040087908283, _cubic_gate
    )
