"""A function of the table, as plain data that a graph can hold."""

import inspect
import math
from dataclasses import dataclass
from functools import lru_cache

from torch import Tensor

from torchnodev.arithmetic.functions.lines import Relaxation
from torchnodev.arithmetic.functions.table import TABLE, Analytic, Row
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import UnsupportedModelError


@lru_cache(maxsize=1024)
def _row(name: str, parameters: tuple[float, ...]) -> Row:
    if name not in TABLE:
        raise UnsupportedModelError(
            f"There is no scalar function {name!r}. Use one of: {', '.join(sorted(TABLE))}."
        )
    expected = inspect.signature(TABLE[name]).parameters
    if len(parameters) != len(expected) or any(map(math.isnan, parameters)):
        raise UnsupportedModelError(
            f"{name} got the parameters {parameters}. Give numbers for ({', '.join(expected)})."
        )
    return TABLE[name](*parameters)


def _restrict(row: Row, box: Box) -> Box:
    """The box, or NaN where it reaches outside the function's domain."""
    if row.domain is None:
        return box
    outside = ~row.domain(box)
    return Box(box.lower.masked_fill(outside, math.nan), box.upper.masked_fill(outside, math.nan))


@dataclass(frozen=True)
class ScalarFunction:
    """A function that acts entry by entry, and its bounds over boxes.

    Every bound is NaN where an end of the box is, and where the box leaves the function's domain
    or holds a pole. Bounds pass gradients to the box's ends, and enclose rounding in float64.
    """

    name: str
    parameters: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", tuple(map(float, self.parameters)))
        _row(self.name, self.parameters)

    def __call__(self, x: Tensor) -> Tensor:
        return _row(self.name, self.parameters).evaluate(x)

    def range(self, box: Box) -> Box:
        """Encloses the function's values on the box."""
        row = _row(self.name, self.parameters)
        return row.range(_restrict(row, box))

    def derivative_range(self, box: Box) -> Box:
        """Encloses the derivative, both one-sided ones at a kink, and so every chord's slope."""
        row = _row(self.name, self.parameters)
        return row.derivative_range(_restrict(row, box))

    def relax(self, box: Box) -> Relaxation:
        """A line, close to the best one, and how far the function strays from it on the box."""
        row = _row(self.name, self.parameters)
        return row.relax(_restrict(row, box))

    @property
    def is_piecewise_linear(self) -> bool:
        row = _row(self.name, self.parameters)
        return row.band is not None and row.analytic is None

    @property
    def has_domain(self) -> bool:
        """Whether it is undefined somewhere."""
        return _row(self.name, self.parameters).domain is not None

    @property
    def has_band(self) -> bool:
        return _row(self.name, self.parameters).band is not None

    @property
    def is_jump(self) -> bool:
        """Whether it is level but for a jump at 0, where its bounds hold all values in between."""
        return self.name in ("sign", "set_valued_step")

    @property
    def can_slide(self) -> bool:
        """Whether a field of it can draw its argument to 0 from both sides in finite time."""
        return self.is_jump or self.name == "signed_root"

    @property
    def is_root(self) -> bool:
        """Whether it is continuous at 0, but infinitely steep there."""
        is_low_power = self.name == "power" and 0 < self.parameters[0] < 1
        return is_low_power or self.name in ("sqrt", "signed_root")

    @property
    def has_unit_scale(self) -> bool:
        """Whether its slope changes over lengths of about 1, unlike a power's or logarithm's."""
        return self.name not in ("power", "signed_root") and not self.has_domain

    def band(self, box: Box, slope: Tensor) -> Relaxation:
        """The narrowest band of the given slope round a power, a logarithm or straight pieces."""
        row = _row(self.name, self.parameters)
        assert row.band is not None
        return row.band(_restrict(row, box), slope)

    def analytic(self, box: Box) -> Analytic:
        """How smooth the function is on the box. Its user leaves 1 % for the bound's rounding."""
        row = _row(self.name, self.parameters)
        if row.analytic is None:
            return Analytic(math.nan, math.nan)
        return row.analytic(_restrict(row, box))
