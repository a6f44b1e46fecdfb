"""The search for good slopes and multipliers. It works in float32, and proves nothing.

A backward pass picks one line for each open ReLU, and a corner of the cell. A forward pass along
those lines gives the watched values at the relaxation's lowest point, and so the bound and its
gradient. Within this file questions are columns, which keeps a layer's values together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.bounds.crown.condensed import InputNoise, Layer
from torchnodev.bounds.crown.opened import LARGEST_MULTIPLIER, Opened, Questions
from torchnodev.deadline import Deadline

_SLOPE_STRIDE, _MULTIPLIER_STRIDE = 0.3, 0.15
_LAST_STRIDE = 0.2  # As a share of the first.


class Lowest(NamedTuple):
    """The relaxation's lowest point for each question."""

    bound: Tensor
    values: Tensor  # The watched ones.
    coefficients: Tensor  # On the open ReLUs' outputs, and 0 for the rows.


class Ascent:
    def __init__(self, opened: Opened, layers: list[Layer]) -> None:
        self.opened, self.layers = opened, layers
        self.variables = layers[-1].matrix.shape[1]
        self._inputs = InputNoise.of(opened)
        lower, upper = (end.float() for end in opened.box)
        self.chord = (upper / (upper - lower)).nan_to_num(0).clamp(0, 1)
        self.height = -lower.clamp(max=0) * self.chord  # Of the chord above the ReLU's corner.
        self.height[opened.rows.span] = 0

    def climb(
        self, questions: Questions, steps: int, deadline: Deadline, pace: Tensor | None = None
    ) -> tuple[Tensor, Questions]:
        """The best bounds that Adam meets, and the questions with the controls that gave them.

        `pace` is the size to expect of a row's multiplier, for each question.
        """
        forms, sides, controls = (part.T.contiguous() for part in questions)
        free, lowest = 1 - sides.abs(), self._passes(sides)
        ceiling = LARGEST_MULTIPLIER - free * (LARGEST_MULTIPLIER - 1)
        best, best_controls = torch.full_like(forms[0], -math.inf), controls.clone()
        mean, square, floor = (torch.zeros_like(controls) for _ in range(3))
        for step in range(steps + 1):
            deadline.check()
            bound, values, coefficients = lowest(forms, controls)
            best_controls.lerp_(controls, (bound > best).float())
            best = best.fmax(bound)
            if step == steps:
                break
            if step == 0:
                strides = self._strides(coefficients, free, pace)
            slope = coefficients.clamp_(min=0).mul_(free).sub_(sides).mul_(values)
            mean.lerp_(slope, max(0.3, 1 / (step + 1)))
            square.lerp_(slope.square_().add_(1e-20), 1 / (step + 1))
            share = _LAST_STRIDE ** (step / steps)
            controls = controls.addcmul(square.rsqrt().mul_(mean), strides, value=share)
            controls.clamp_(floor, ceiling)
        return best, questions._replace(controls=best_controls.T.contiguous())

    def lowest(self, questions: Questions) -> Lowest:
        forms, sides, controls = (part.T.contiguous() for part in questions)
        bound, values, coefficients = self._passes(sides)(forms, controls)
        return Lowest(bound, values.T, coefficients.T)

    def _strides(self, coefficients: Tensor, free: Tensor, pace: Tensor | None) -> Tensor:
        """A multiplier joins the coefficients of its layer, so it moves on their scale."""
        scales = torch.ones_like(coefficients)
        for layer in self.layers[:-1]:
            scales[layer.span] = coefficients[layer.span].abs().mean(0) + 1e-6
        if pace is not None:
            scales[self.opened.rows.span] = pace
        return _SLOPE_STRIDE * free + _MULTIPLIER_STRIDE * scales * (1 - free)

    def _passes(self, sides: Tensor) -> Callable[[Tensor, Tensor], Lowest]:
        """The map from forms and controls to the lowest point, for given sides."""
        free, active = 1 - sides.abs(), sides.clamp(min=0)
        chords, heights = active.addcmul(free, self.chord[:, None]), free * self.height[:, None]
        noise = self.variables - self.opened.relu_count

        def lowest(forms: Tensor, controls: Tensor) -> Lowest:
            weights, slopes = (
                forms.addcmul(sides, controls, value=-1),
                active.addcmul(free, controls),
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
