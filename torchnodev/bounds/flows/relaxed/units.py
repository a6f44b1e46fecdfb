"""Units along the reference: each is a value, a slope, and a gap that is bounded.

Let a unit's argument be ẑ(s) + d, with ẑ the reference's. Its output is `value`(s) + `slope`(s) d
+ gap(s, d). Any value and slope will do, since the gap is bounded against them. They are chosen
for deviations of a guessed radius. Polynomials in s have the axes (terms, steps · cells, 1, units).
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.chebyshev import at_nodes, constant, norm, transform
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.functions.accuracy import allowance
from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.rounding import Ball, Box, gamma, outward, plus_rounding
from torchnodev.bounds.flows.relaxed.field import join

# The gap of a smooth function is interpolated on a grid of this many times and deviations.
_TIMES, _DEVIATIONS = 10, 6
_MAGNIFICATION = chebyshev.lebesgue(_TIMES) * chebyshev.lebesgue(_DEVIATIONS)
_KEPT = [(0, 0), (1, 0), (0, 2), (1, 2)]  # The degrees in s and in d of the offset and curvature.
_IN_DEVIATION = [(0, degree) for degree in range(1, _DEVIATIONS)]  # The terms in d alone.
_FINE = 64  # The deviations at which their range is read.
_SHORTEST = 1e-6  # A guessed radius below this share of a function's scale would give no slope.


class Gap(NamedTuple):
    """gap = offset(s) + curvature(s) (d₁ d₂ − mean) ± remainder, while each |d| ≤ its radius.

    For a product, d₁ and d₂ are its factors' deviations and the mean is 0. For a function or a
    square, both are d and the mean is half the radius squared. The two polynomials have two terms.
    """

    offset: Tensor
    curvature: Tensor
    remainder: Tensor
    # For the step control: the parts of the remainder that fall with a high power of the step,
    # and in proportion to it.
    truncation: Tensor
    sweep: Tensor


class Units(Protocol):
    value: Tensor
    slope: Tensor

    def gap(self, radius: Tensor) -> Gap: ...


def join_gaps(gaps: list[Gap]) -> Gap:
    return Gap(*map(join, zip(*gaps, strict=True)))


class Products:
    """(ẑ₁ + d₁) (ẑ₂ + d₂) = ẑ₁ ẑ₂ + ẑ₂ d₁ + ẑ₁ d₂ + d₁ d₂, with the polynomials cut short."""

    def __init__(self, argument: Tensor, terms: int, is_square: Tensor | bool) -> None:
        self._half_if_square = is_square / 2
        left, right = argument.chunk(2, -1)
        whole = chebyshev.product(left, right)
        other = argument.roll(argument.shape[-1] // 2, -1)
        self.value, self.slope = whole[: len(argument)], other[:terms]
        self._value_tail, self._slope_tail = norm(whole[len(argument) :]), norm(other[terms:])
        size = torch.mul(*norm(argument).chunk(2, -1))
        # A square's two factors may have been rounded apart, so that d₁ d₂ can fall below zero.
        negative = norm(left - right).square() * self._half_if_square
        self._rounding = size * chebyshev.product_rounding(len(whole)) + negative
        self._zero = torch.zeros_like(whole[:2])
        self._one = padded(torch.ones_like(whole[:1]), 2)

    def gap(self, radius: Tensor) -> Gap:
        truncation = self._value_tail + torch.add(*(self._slope_tail * radius).chunk(2, -1))
        mean = padded((torch.mul(*radius.chunk(2, -1)) * self._half_if_square)[None], 2)
        return Gap(mean, self._one, truncation + self._rounding, truncation, self._zero[0])


class Kinked:
    """A piecewise linear function, between two lines over all that its argument sweeps."""

    def __init__(self, function: ScalarFunction, argument: Tensor, guess: Tensor) -> None:
        self._function, self._centre, self._motion = function, argument[0], norm(argument[1:])
        slope, self._offset, _ = self._line(self._swept(guess))
        self.slope, self.value = slope[None], slope * argument
        self.value[0] += self._offset
        self._zero = torch.zeros_like(argument[:2])

    def _line(self, swept: Box) -> Relaxation:
        return self._function.relax(swept)

    def _swept(self, radius: Tensor) -> Box:
        return Ball(self._centre, outward(self._motion + radius)).box()

    def gap(self, radius: Tensor) -> Gap:
        _, offset, remainder = self._function.band(self._swept(radius), self.slope[0])
        # The value's rounding is this, and a share of slope · argument that `Weights` covers.
        remainder = plus_rounding(remainder, self._offset)
        offset, zero = padded((offset - self._offset)[None], 2), self._zero
        return Gap(offset, zero, remainder, zero[0], _swept_part(remainder, radius, self._motion))


class Smooth:
    """A smooth function. Its gap is interpolated, and Cauchy's estimate bounds the error."""

    def __init__(
        self, function: ScalarFunction, argument: Tensor, guess: Tensor, terms: int, is_curved: bool
    ) -> None:
        self._function, self._argument, device = function, argument, argument.device
        assert max(len(argument), terms) <= _TIMES, "the grid must hold the value and the slope"
        self._is_curved = is_curved
        self._motion, self._size = norm(argument[1:]), norm(argument)
        guess = guess.maximum(_SHORTEST * (self._size + (function.has_unit_scale or 1e-100)))
        self._at_times = at_nodes(argument, _TIMES)[:, None]
        samples = function(torch.addcmul(self._at_times, _deviations(_DEVIATIONS, device), guess))
        fit = transform(_fit(len(argument), terms, device), samples.flatten(0, 1))
        self.value, self.slope = fit[: len(argument)], fit[len(argument) : -2] / guess
        if not is_curved:
            # The best line is the chord if the function is convex or concave, and else the fit.
            square, cube = fit[-2:]
            share = square.abs() / (square.abs() + cube.abs() + 1e-300)
            self.slope[0] += share * cube / guess
        self._value, self._slope = (at_nodes(p, _TIMES)[:, None] for p in (self.value, self.slope))
        self._value_size, self._slope_size = norm(self.value), norm(self.slope)
        self._taylor = chebyshev.taylor_bounds(argument.detach())

    def gap(self, radius: Tensor) -> Gap:
        device = radius.device
        deviations = _deviations(_DEVIATIONS, device) * radius
        samples = self._function(self._at_times + deviations) - self._value
        samples = torch.addcmul(samples, self._slope, deviations, value=-1)
        terms = transform(_grid_interpolation(device), samples.flatten(0, 1))
        sums = _grid_sums(len(self.slope), self._is_curved, device)
        rest, truncation, sweep = transform(sums, terms.abs())
        if self._is_curved:
            offset, curved = terms[:2], terms[2:4]
        else:
            offset, rest = _without_curvature(terms, rest)
            curved = torch.zeros_like(offset)
        # How far a sample's argument is from the grid's exact point. Beyond `at_nodes`, a deviation
        # has one rounding as a product, and their sum another. A third is to spare.
        share = chebyshev.node_rounding(len(self._argument)) + gamma(3)
        argument_error = (self._size + radius) * share
        swept = Ball(self._argument[0], outward(self._motion + radius + argument_error)).box()
        with torch.no_grad():
            in_time, in_deviation, rounding = self._errors(swept, radius, argument_error)
            error = in_time + in_deviation
            is_close = error <= 0.2 * rest + 1e3 * rounding + 1e-4 * self._slope_size * radius
        remainder = rest + error + rounding
        gap = Gap(offset, curved * (2 / radius / radius), remainder, truncation + in_time, sweep)
        if is_close.all():
            return gap
        line = self._by_line(swept, radius)
        is_better = is_close | (remainder + norm(curved) <= line.remainder)
        return Gap(*(own.where(is_better, other) for own, other in zip(gap, line, strict=True)))

    def _errors(
        self, swept: Box, radius: Tensor, argument_error: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The interpolation's errors. With N nodes, that in one variable is 2¹⁻ᴺ |g⁽ᴺ⁾| / N!."""
        disc, bound, absolute = self._function.analytic(swept)
        # The argument stays in the disc for complex times up to τ, if its Taylor term of order k
        # takes at most 2⁻ᵏ of the disc. Then |g⁽ᴺ⁾| / N! ≤ bound / τᴺ.
        shares, powers = _time_powers(len(self._taylor), radius.device)
        in_time = (self._taylor[:, None] * shares / disc).pow(powers).amax(0) * bound
        in_deviation = ((radius[None] / disc) ** _DEVIATIONS * bound).amin(0)
        size = torch.addcmul(self._value_size, self._slope_size, radius)
        rounding = allowance(size, absolute) + (argument_error[None] * (bound / disc)).amin(0)
        # Each gains 1 % for the rounding of the function's `bound` and of these formulas.
        return (
            in_time.amin(0) * (1.01 * chebyshev.lebesgue(_DEVIATIONS) * 2.0 ** (1 - _TIMES)),
            in_deviation * (1.01 * 2.0 ** (1 - _DEVIATIONS)),
            rounding * (1.01 * _MAGNIFICATION),
        )

    def _line(self, swept: Box) -> Relaxation:
        return self._function.relax(swept)

    def _by_line(self, swept: Box, radius: Tensor) -> Gap:
        """The gap by one line over all that the argument sweeps, which needs no smoothness."""
        slope, offset, remainder = self._line(swept)
        shift = slope * self._argument - self.value
        tilt = (self.slope[0] - slope).abs() + norm(self.slope[1:])
        size = torch.addcmul(self._value_size + offset.abs(), slope.abs(), self._size)
        # The offset meets three roundings: a product, a difference and a sum.
        remainder = remainder + norm(shift[2:]) + tilt * radius + size * gamma(3)
        offset, zero = shift[:2] + padded(offset[None], 2), torch.zeros_like(shift[:2])
        sweep = _swept_part(remainder, radius, self._motion)
        return Gap(offset, zero, remainder, zero[0], sweep)


def _without_curvature(terms: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    """The offset, and the rest with the range of the terms that depend on d alone.

    Between the points of a grid of M, a polynomial of degree n is at most 1 / cos(n π / 2M) times
    as far from any constant as it is at them (Ehlich and Zeller 1964).
    """
    lower, upper = transform(_deviation_values(terms.device), terms).aminmax(dim=0)
    radius = (upper - lower) * (0.501 / math.cos(len(_IN_DEVIATION) * math.pi / (2 * _FINE)))
    return terms[:2] + padded(((lower + upper) / 2)[None], 2), rest + radius


def _swept_part(remainder: Tensor, radius: Tensor, motion: Tensor) -> Tensor:
    """A line's error goes with the square of its range, and the motion is part of that range."""
    return remainder * (1 - (radius / (radius + motion)).square())


def padded(polynomial: Tensor, terms: int) -> Tensor:
    missing = terms - len(polynomial)
    return pad(polynomial, (0, 0) * 3 + (0, missing)) if missing else polynomial


@constant
def _deviations(count: int) -> np.ndarray:
    return chebyshev.nodes(count)[:, None, None, None]


@constant
def _fit(value_terms: int, slope_terms: int) -> np.ndarray:
    """From samples on the grid to the terms of degree 0 in d, those of degree 1, and two more."""
    time, deviation = map(chebyshev.inverse_vandermonde, (_TIMES, _DEVIATIONS))
    return np.concatenate(
        [
            np.kron(time[:value_terms], deviation[0]),
            np.kron(time[:slope_terms], deviation[1]),
            np.kron(time[:1], deviation[2:4]),
        ]
    )


def _grid_degrees() -> list[tuple[int, int]]:
    return _KEPT + [pair for pair in np.ndindex(_TIMES, _DEVIATIONS) if pair not in _KEPT]


@constant
def _grid_interpolation() -> list[np.ndarray]:
    time, deviation = map(chebyshev.inverse_vandermonde, (_TIMES, _DEVIATIONS))
    return [np.kron(time[i], deviation[j]) for i, j in _grid_degrees()]


@constant
def _deviation_values() -> np.ndarray:
    values = chebyshev.vandermonde(_FINE, _DEVIATIONS)
    return np.stack([values[:, j] * ((i, j) in _IN_DEVIATION) for i, j in _grid_degrees()], 1)


@constant
def _grid_sums(slope_terms: int, is_curved: bool) -> np.ndarray:
    """Adds up the terms that are not kept, and those of them that shorter steps would remove.

    The interpolation rounds each of its 60 terms by less than 4 · 100 roundings of the largest
    sample, which is at most the sum of all terms. Twice that share of the sum joins the first,
    which leaves room for the rounding of `_without_curvature`.
    """
    degrees, kept = _grid_degrees(), _KEPT if is_curved else _KEPT[:2] + _IN_DEVIATION
    rest = [(pair not in kept) + gamma(800 * math.prod((_TIMES, _DEVIATIONS))) for pair in degrees]
    lowest = slope_terms if slope_terms > 1 else _TIMES  # A constant slope is of first order.
    truncation = [(j == 0 and i >= _TIMES - 2) or (j == 1 and i >= lowest) for i, j in degrees]
    sweep = [
        (i, j) not in kept and j <= 2 and not cut
        for (i, j), cut in zip(degrees, truncation, strict=True)
    ]
    return np.array([rest, truncation, sweep], dtype=float)


@constant
def _time_powers(orders: int) -> np.ndarray:
    order = np.arange(1.0, orders + 1)[:, None, None, None, None]
    return np.stack([2**order, _TIMES / order])
