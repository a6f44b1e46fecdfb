"""The methods by name."""

from collections.abc import Callable

from torch import Tensor

from torchnodev.bounds.auto import choose
from torchnodev.bounds.boxed.method import BoxFastMethod, BoxLpMethod
from torchnodev.bounds.crown.method import CrownMethod
from torchnodev.bounds.ctmm import CtmmMethod
from torchnodev.bounds.interval import IntervalMethod
from torchnodev.bounds.method import Method
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.graph.nodes import Graph

METHODS: dict[str, Callable[[Graph, Tensor], Method]] = {
    "auto": choose,
    "box-fast": BoxFastMethod,
    "box-lp": BoxLpMethod,
    "crown": CrownMethod,
    "ctmm": CtmmMethod,
    "interval": IntervalMethod,
    "zonotope": ZonotopeMethod,
}

# The methods whose `Bounds` have no `linear` part.
WITHOUT_LINEAR_FORM = frozenset({"box-fast", "box-lp", "ctmm", "interval"})
