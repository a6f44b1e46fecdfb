"""The methods by name."""

from torchnodev.bounds.ctmm import CtmmMethod
from torchnodev.bounds.interval import IntervalMethod
from torchnodev.bounds.method import Method
from torchnodev.bounds.zonotope import ZonotopeMethod

METHODS: dict[str, type[Method]] = {
    "auto": ZonotopeMethod,
    "ctmm": CtmmMethod,
    "interval": IntervalMethod,
    "zonotope": ZonotopeMethod,
}

# The methods whose `Bounds` have no `linear` part.
WITHOUT_LINEAR_FORM = frozenset({"ctmm", "interval"})
