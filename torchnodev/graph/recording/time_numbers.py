"""What `t.item()` gives in a traced field: a number that stays in the trace.

It is no `float`, since compiled code would read one unseen. What needs a real one is refused.
"""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

_ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow"
_COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
_READERS = "float", "complex", "hash", "format", "str", "array", "reduce_ex"
# Numpy's numbers call these in place of the operators.
_UFUNCS: dict[np.ufunc, str] = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.less: "lt",
    np.less_equal: "le",
    np.greater: "gt",
    np.greater_equal: "ge",
}


class TimeNumber:
    """A value of t alone, which acts as a Python float does. `refuse` takes an operation's name."""

    def __init__(self, value: Tensor, refuse: Callable[[str], NoReturn]) -> None:
        self._value, self._refuse = value, refuse

    def _apply(self, name: str, *operands: Any) -> Any:
        if not all(isinstance(each, int | float | np.number | TimeNumber) for each in operands):
            return NotImplemented
        values = [each._value if isinstance(each, TimeNumber) else float(each) for each in operands]
        # This is a plain number if it is constant on the piece, and else of this class again.
        return getattr(operator, name)(*values).item()

    def __neg__(self) -> Any:
        return self._apply("neg", self)

    def __pos__(self) -> "TimeNumber":
        return self

    def __abs__(self) -> Any:
        return self._apply("abs", self)

    def __bool__(self) -> bool:
        return bool(self._value)

    def __int__(self) -> int:
        return int(self._value)

    __trunc__ = __int__

    def __floor__(self) -> int:
        return int(self._value.floor())

    def __ceil__(self) -> int:
        return int(self._value.ceil())

    def __round__(self, digits: int | None = None) -> float:
        rounded = self._value.round(decimals=digits or 0)
        return int(rounded) if digits is None else float(rounded)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self._apply("floordiv", self, other), self._apply("mod", self, other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc in _UFUNCS and method == "__call__" and not options:
            # Numpy may have made its number an array without axes.
            numbers = [x[()] if isinstance(x, np.ndarray) else x for x in operands]
            if (result := self._apply(_UFUNCS[ufunc], *numbers)) is not NotImplemented:
                return result
        self._refuse(ufunc.__name__)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Like a Python number, it takes on the dtype of the tensor that it meets."""
        dtypes = [x.dtype for x in args if isinstance(x, Tensor) and x.is_floating_point()]
        dtype = dtypes[0] if dtypes else torch.get_default_dtype()
        args, kwargs = tree_map_only(cls, lambda number: number._value.to(dtype), (args, kwargs))
        return func(*args, **(kwargs or {}))


def _define(name: str, method: Callable[..., Any]) -> None:
    setattr(TimeNumber, f"__{name}__", method)


for _name in (*_ARITHMETIC, *_COMPARISONS):
    _define(_name, lambda self, other, name=_name: self._apply(name, self, other))
for _name in _ARITHMETIC:
    _define(f"r{_name}", lambda self, other, name=_name: self._apply(name, other, self))
for _name in _READERS:
    _define(_name, lambda self, *args, name=_name, **options: self._refuse(f"__{name}__"))
