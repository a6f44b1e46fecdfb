"""The methods by name."""

from torchnodev.bounds.interval import IntervalMethod
from torchnodev.bounds.method import Method
from torchnodev.bounds.zonotope import ZonotopeMethod

METHODS: dict[str, type[Method]] = {
    "auto": ZonotopeMethod,
    "interval": IntervalMethod,
    "zonotope": ZonotopeMethod,
}
