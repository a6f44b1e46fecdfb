"""The search for good slopes and multipliers. It works in float32, and proves nothing.

A backward pass picks one line for each unstable ReLU, and a corner of the cell. A forward pass
along those lines gives the tracked values at the relaxation's lowest point, and so the bound and
its gradient. Within this file subproblems are columns, which keeps a layer's values together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.bounds.crown.condensed import InputNoise, Layer
from torchnodev.bounds.crown.lagrangian import LARGEST_MULTIPLIER, Lagrangian, Subproblems
from torchnodev.deadline import Deadline

_SLOPE_RATE, _MULTIPLIER_RATE = 0.3, 0.15
_LAST_RATE = 0.2  # As a share of the first.


class Lowest(NamedTuple):
    """The relaxation's lowest point for each subproblem."""

    bound: Tensor
    values: Tensor  # The tracked ones.
    coefficients: Tensor  # On the unstable ReLUs' outputs, and 0 for the rows.


class Ascent:
    def __init__(self, lagrangian: Lagrangian, layers: list[Layer]) -> None:
        self.lagrangian, self.layers = lagrangian, layers
        self.variables = layers[-1].matrix.shape[1]
        self._inputs = InputNoise.of(lagrangian)
        lower, upper = (end.float() for end in lagrangian.box)
        self.chord = (upper / (upper - lower)).nan_to_num(0).clamp(0, 1)
        self.height = -lower.clamp(max=0) * self.chord  # Of the chord above the ReLU's corner.
        self.height[lagrangian.rows.span] = 0

    def maximise(
        self,
        subproblems: Subproblems,
        steps: int,
        deadline: Deadline,
        row_scale: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The best bounds that Adam meets, and the parameters that gave them.

        `row_scale` is the size to expect of a row's multiplier, for each subproblem.
        """
        forms, sides, parameters = (part.T.contiguous() for part in subproblems)
        free, lowest = 1 - sides.abs(), self._passes(sides)
        ceiling = LARGEST_MULTIPLIER - free * (LARGEST_MULTIPLIER - 1)
        best, best_parameters = torch.full_like(forms[0], -math.inf), parameters.clone()
        mean, square, floor = (torch.zeros_like(parameters) for _ in range(3))
        for step in range(steps + 1):
            deadline.check()
            bound, values, coefficients = lowest(forms, parameters)
            best_parameters.lerp_(parameters, (bound > best).float())
            best = best.fmax(bound)
            if step == steps:
                break
            if step == 0:
                rates = self._rates(coefficients, free, row_scale)
            slope = coefficients.clamp_(min=0).mul_(free).sub_(sides).mul_(values)
            mean.lerp_(slope, max(0.3, 1 / (step + 1)))
            square.lerp_(slope.square_().add_(1e-20), 1 / (step + 1))
            share = _LAST_RATE ** (step / steps)
            parameters = parameters.addcmul(square.rsqrt().mul_(mean), rates, value=share)
            parameters.clamp_(floor, ceiling)
        return best, best_parameters.T.contiguous()

    def lowest(self, subproblems: Subproblems) -> Lowest:
        forms, sides, parameters = (part.T.contiguous() for part in subproblems)
        bound, values, coefficients = self._passes(sides)(forms, parameters)
        return Lowest(bound, values.T, coefficients.T)

    def _rates(self, coefficients: Tensor, free: Tensor, row_scale: Tensor | None) -> Tensor:
        """A multiplier joins the coefficients of its layer, so it moves on their scale."""
        scales = torch.ones_like(coefficients)
        for layer in self.layers[:-1]:
            scales[layer.span] = coefficients[layer.span].abs().mean(0) + 1e-6
        if row_scale is not None:
            scales[self.lagrangian.rows.span] = row_scale
        return _SLOPE_RATE * free + _MULTIPLIER_RATE * scales * (1 - free)

    def _passes(self, sides: Tensor) -> Callable[[Tensor, Tensor], Lowest]:
        """The map from forms and parameters to the lowest point, for given sides."""
        free, active = 1 - sides.abs(), sides.clamp(min=0)
        chords, heights = active.addcmul(free, self.chord[:, None]), free * self.height[:, None]
        noise = self.variables - self.lagrangian.relu_count

        def lowest(forms: Tensor, parameters: Tensor) -> Lowest:
            weights, slopes = (
                forms.addcmul(sides, parameters, value=-1),
                active.addcmul(free, parameters),
            )
            gathered = forms.new_zeros(noise + len(forms), forms.shape[1])
            coefficients, above = gathered[noise:], torch.empty_like(forms)
            for span, _, transposed, _ in reversed(self.layers):
                own = coefficients[span]
                slope = slopes[span].lerp_(chords[span], torch.lt(own, 0, out=above[span]))
                gathered[: noise + span.start].addmm_(transposed, weights[span].addcmul(own, slope))
            point, values = torch.empty_like(gathered), torch.empty_like(forms)
            torch.sign(gathered[:noise], out=point[:noise]).neg_()
            if self._inputs is not None:
                count = len(self._inputs.radius)
                point[:count] = self._inputs.lowest(gathered[:count])
            outputs = torch.mul(above, heights, out=point[noise:])
            for span, matrix, _, bias in self.layers:
                own = values[span].copy_(bias).addmm_(matrix, point[: noise + span.start])
                outputs[span].addcmul_(slopes[span], own)
            return Lowest((weights * values).sum(0), values, coefficients)

        return lowest
