"""Units with a jump, an infinite slope or a pole. Near it, each lies between two lines.

Such a band needs no continuity. Its slope is a proposal, and its width is bounded afterwards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.chebyshev import norm
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.relaxed.units import Gap, Kinked, Smooth, padded

# A root counts as near 0 if its argument is below `_ZERO`, or would reach 0 within the share
# `_INSTANT` of the flow. Otherwise ever shorter steps would never pass that point.
_ZERO, _INSTANT = 1e-30, 2.0**-12
_STEEP = 4.0  # A root's chord says little where its derivative reaches this many times as much.
_SWEEP = 3.0  # At a third of the steepest slope, all of a gap is due to the step's length.
_STAND_IN = 1e-6  # The radius about 1 of an entry that is not interpolated.


class Steepness(NamedTuple):
    """What a window proposes for its jumps and roots."""

    # For each argument, the most slope of a line through a jump or a root's 0. None stands for 0.
    steepest: Tensor | None = None
    half_steps: Tensor | float = 0.0  # The flow's length, in halves of a step.

    def split(self, parts: list[int]) -> Sequence["Steepness"]:
        if self.steepest is None:
            return [self] * len(parts)
        return [self._replace(steepest=part) for part in self.steepest.split(parts, -1)]

    def limited(self, slope: Tensor) -> Tensor:
        return torch.zeros_like(slope) if self.steepest is None else slope.minimum(self.steepest)

    def with_sweep(self, gap: Gap, wanted: Tensor) -> Gap:
        """For the step control: where the `wanted` slope is limited, the step sets the width."""
        if self.steepest is None:
            return gap
        share = (_SWEEP * wanted.detach() / self.steepest).nan_to_num(0.0, 0.0).clamp(0, 1)
        return gap._replace(sweep=gap.sweep.maximum(gap.remainder * share))


class Jumping(Kinked):
    """Across a jump of the height J, every slope from 0 to J / max |z| has the same gap of ±J/2.

    Where the jump attracts, the greatest of them draws the set's far end in at its true speed.
    """

    def __init__(
        self, function: ScalarFunction, argument: Tensor, guess: Tensor, steepness: Steepness
    ) -> None:
        self._steepness = steepness
        super().__init__(function, argument, guess)

    def _line(self, swept: Box) -> Relaxation:
        lower, upper = self._function.range(swept)
        self.is_steep = lower < upper
        slope = ((upper - lower) / swept.magnitude()).detach()
        return self._function.band(swept, self._steepness.limited(slope))

    def gap(self, radius: Tensor) -> Gap:
        height = self._function(radius) - self._function(-radius)
        return self._steepness.with_sweep(super().gap(radius), height / radius)


class Singular:
    """A root, quotient or logarithm whose arguments lie within `limits`, unlike their sweep.

    It is smooth, but for the entries that are expected to sweep over its singularity.
    """

    def __init__(
        self,
        function: ScalarFunction,
        argument: Tensor,
        guess: Tensor,
        terms: int,
        is_curved: bool,
        limits: Box,
        steepness: Steepness,
    ) -> None:
        motion = norm(argument[1:])
        if function.is_root:
            guess = guess.clamp_min(_ZERO)
            motion = motion.maximum(argument[1].abs() * (_INSTANT * steepness.half_steps))
        distance = argument[0] + 1 if function.name == "log1p" else argument[0]
        # The reference may have strayed to a side that no argument is on.
        distance = distance.where(limits.lower >= 0, distance.abs())
        is_near = self._is_near = distance <= motion + guess
        self.is_steep, self._near = is_near & function.is_root, None
        if is_near.any():
            self._near = _Banded(function, argument, guess, limits, steepness)
            # What stands in for those entries keeps NaN out of the gradients.
            argument = padded(torch.ones_like(argument[:1]), len(argument)).where(is_near, argument)
            guess = guess.masked_fill(is_near, _STAND_IN)
        self._far = _Limited(function, argument, guess, terms, is_curved, limits)
        self.value, self.slope = self._far.value, self._far.slope
        if self._near is not None:
            self.value = self._near.value.where(is_near, self.value)
            self.slope = padded(self._near.slope, len(self.slope)).where(is_near, self.slope)

    def gap(self, radius: Tensor) -> Gap:
        if self._near is None:
            return self._far.gap(radius)
        near = self._near.gap(radius)
        far = self._far.gap(radius.masked_fill(self._is_near, _STAND_IN))
        return Gap(*(own.where(self._is_near, other) for own, other in zip(near, far, strict=True)))


class _Banded(Kinked):
    """A curved function between two lines, over the part of its sweep that is within `limits`."""

    def __init__(
        self,
        function: ScalarFunction,
        argument: Tensor,
        guess: Tensor,
        limits: Box,
        steepness: Steepness,
    ) -> None:
        self._limits, self._steepness = limits, steepness
        super().__init__(function, argument, guess)

    def _swept(self, radius: Tensor) -> Box:
        return _within(super()._swept(radius), self._limits)

    def _line(self, swept: Box) -> Relaxation:
        function = self._function
        slope = function.relax(swept).slope.detach()
        if function.is_root:
            is_steep = function.derivative_range(swept).upper >= _STEEP * slope
            slope = self._steepness.limited(slope).where(is_steep, slope)
        return function.band(swept, slope)

    def gap(self, radius: Tensor) -> Gap:
        return self._steepness.with_sweep(super().gap(radius), self._function(radius) / radius)


class _Limited(Smooth):
    """Where it cannot be interpolated, its line covers only the arguments within `limits`."""

    def __init__(
        self,
        function: ScalarFunction,
        argument: Tensor,
        guess: Tensor,
        terms: int,
        is_curved: bool,
        limits: Box,
    ) -> None:
        self._limits = limits
        super().__init__(function, argument, guess, terms, is_curved)

    def _line(self, swept: Box) -> Relaxation:
        return self._function.band(_within(swept, self._limits), self.slope[0])


def _within(box: Box, limits: Box) -> Box:
    return Box(*(end.clamp(*limits) for end in box))
