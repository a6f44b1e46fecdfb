"""All units of a layer along the reference, each of the kind that suits its function."""

from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.flows.relaxed.field import Layer, join
from torchnodev.bounds.flows.relaxed.singular import Jumping, Singular, Steepness
from torchnodev.bounds.flows.relaxed.units import (
    Gap,
    Kinked,
    Products,
    Smooth,
    Units,
    join_gaps,
    padded,
)


class LayerUnits:
    """Slopes have at most `terms` terms."""

    def __init__(
        self,
        layer: Layer,
        argument: Tensor,
        guess: Tensor,
        terms: int,
        is_curved: bool,
        steepness: Steepness,
    ) -> None:
        """Unless the set `is_curved`, it has no use for a function's curvature."""
        self._layer, arguments = layer, layer.split(argument)
        columns = arguments, layer.split(guess), layer.limits, steepness.split(layer.parts)
        self._parts = [
            function_units(function, own, radius, terms, is_curved, limits, steep)
            for (function, _), own, radius, limits, steep in zip(
                layer.functions, *columns, strict=False
            )
        ]
        if layer.products:
            self._parts.append(Products(arguments[-1], terms, layer.is_square))
        self.steep = [part.is_steep for part in self._parts if isinstance(part, Jumping | Singular)]
        terms = max(len(part.slope) for part in self._parts)
        self.value = join([part.value for part in self._parts])
        self.slope = join([padded(part.slope, terms) for part in self._parts])

    def gap(self, radius: Tensor) -> Gap:
        pairs = zip(self._parts, self._layer.split(radius), strict=True)
        return join_gaps([part.gap(own) for part, own in pairs])


def function_units(
    function: ScalarFunction,
    argument: Tensor,
    guess: Tensor,
    terms: int,
    is_curved: bool,
    limits: Box | None,
    steepness: Steepness,
) -> Units:
    if function.is_jump:
        return Jumping(function, argument, guess, steepness)
    if function.is_piecewise_linear:
        return Kinked(function, argument, guess)
    if limits is None:
        return Smooth(function, argument, guess, terms, is_curved)
    return Singular(function, argument, guess, terms, is_curved, limits, steepness)
