"""Rules for comparisons, and for logic on their results.

A mask's entries are the numbers 0 and 1. Besides its node, a mask that is made of others leaves its
formula in `Builder.formulas`, from which a branch on it is split into simple conditions.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.graph.builder import (
    Builder,
    Formula,
    Operand,
    Part,
    Symbols,
    entries_of,
    is_from,
    nodes_of,
)
from torchnodev.graph.conditions import Check
from torchnodev.graph.constants import Constant
from torchnodev.graph.operations.arithmetic import (
    Given,
    Rules,
    add,
    broadcast,
    clamp,
    common_shape,
    multiply,
    subtract,
)
from torchnodev.graph.operations.reductions import Axes, grouped
from torchnodev.graph.refusals import LEAK_HINT, Refusal


def negation(builder: Builder, mask: Symbols) -> Symbols:
    if builder.are_constant(mask):
        return builder.symbols(1 - builder.values(mask))
    result = subtract(builder, 1, mask)
    builder.formulas[nodes_of(result)[0]] = Formula("not", mask.flatten())
    return result


def junction(builder: Builder, groups: Symbols, kind: str) -> Symbols:
    """Whether "all" or "any" of the masks along the last axis are set."""
    shape, count = groups.shape[:-1], groups.shape[-1]
    if count == 1:
        return groups[..., 0]
    if builder.are_constant(groups):
        return builder.symbols(getattr(torch, kind)(builder.values(groups), -1))
    bias = Constant(builder.constant(1 - count)) if kind == "all" else None
    limits = (0, None) if kind == "all" else (None, 1)
    result = clamp(builder, builder.linear(shape, Part(groups), bias=bias), *limits)
    builder.formulas[nodes_of(result)[0]] = Formula(kind, groups.reshape(-1, count).copy())
    return result


def _joined(builder: Builder, kind: str, *masks: Symbols) -> Symbols:
    return junction(builder, np.stack(np.broadcast_arrays(*masks), -1), kind)


def _is_constant(builder: Builder, x: Symbols) -> NDArray[np.bool_]:
    return is_from(x, [node for node in nodes_of(x) if builder.is_constant(node)])


def not_finite(builder: Builder, x: Symbols, real: Tensor, test: Callable[..., Tensor]) -> Symbols:
    """A mask that `test` sets only where x is not finite.

    It is 0 wherever x has a bound. Constants and the input are read off the `real` tensor.
    """
    if (unit := builder.unit(x)) is not None and unit.function.name == "abs":
        x = builder.arguments(x)  # As in `torch.isfinite`.
    is_known = _is_constant(builder, x)
    is_known |= is_from(x, builder.finite_nodes) & real.isfinite().numpy(force=True)
    if is_known.all():
        return builder.symbols(test(real).expand(x.shape))
    result, largest = np.zeros(x.shape, np.int64), torch.finfo(real.dtype).max
    if is_known.any():
        result = builder.symbols(test(real).expand(x.shape))
    source, function = x[~is_known], ScalarFunction("check", (-largest, largest))
    check = Check(source.size, builder.node(source), function)
    result[~is_known] = builder.append(check, source.shape)
    return result


def _step(builder: Builder, x: Symbols, threshold: float, written: float, tie: int) -> Symbols:
    """x > threshold, or ≥ if `tie` is 1. The threshold is the `written` one in the tensor's dtype.

    In a field the step is set-valued at its jump, so that it holds every Filippov solution.
    """
    if len(nodes := nodes_of(x)) == 1 and nodes[0] in builder.extremes:
        # The entries themselves have closer bounds than their maximum or minimum has.
        kind, groups = builder.extremes[nodes[0]]
        steps = _step(builder, groups[entries_of(x)], threshold, written, tie)
        return junction(builder, steps, kind)
    if not builder.is_in_field:
        return builder.function(x, "step", threshold, written, tie)
    if threshold != 0 or written != 0:
        error = None if threshold == written else builder.constant(abs(threshold - written))
        x = builder.linear(x.shape, Part(x), bias=Constant(builder.constant(-written), error))
        builder.written_limits.update(nodes_of(x))
    return builder.function(x, "set_valued_step", tie)


def _holds_nan(builder: Builder, x: Symbols) -> bool:
    constants = x[_is_constant(builder, x)]
    return bool(constants.size and builder.values(constants).isnan().any())


def _against_constant(
    builder: Builder, x: Symbols, limit: Tensor | float, tie: int, real: Tensor, dtype: torch.dtype
) -> Symbols:
    """x > limit, or x ≥ limit if `tie` is 1. Torch compares them in `dtype`."""
    written = builder.constant(limit).detach()
    rounded = written.to(dtype).double()
    if written.isnan().any() or (rounded.isinf().any() and _holds_nan(builder, x)):
        raise Refusal("it compares with NaN", "Use torch.isnan.")
    compare = partial(torch.ge if tie else torch.gt, other=limit)
    if rounded.isposinf().all():
        return not_finite(builder, x, real, compare)
    if rounded.isneginf().all():
        return negation(builder, not_finite(builder, x, real, lambda values: ~compare(values)))
    if rounded.isinf().any():
        # No number can stand for an infinite limit, so each kind of limit is compared on its own.
        kinds = rounded.isposinf(), rounded.isneginf(), rounded.isfinite()
        result, real = np.zeros(x.shape, np.int64), real.to(dtype).expand(x.shape)
        for kind in (kind.expand(x.shape) for kind in kinds if kind.any()):
            places, limits = kind.numpy(force=True), written.expand(x.shape)[kind]
            result[places] = _against_constant(builder, x[places], limits, tie, real[kind], dtype)
        return result
    first = written.flatten()[0]
    if (written == first).all():
        return _step(builder, x, float(rounded.flatten()[0]), float(first), tie)
    # With its rows listed, the map is a selection, which keeps a box's ends exact.
    gaps = builder.linear(x.shape, Part(x, rows=np.arange(x.size)), bias=Constant(-written))
    return _step(builder, gaps, 0, 0, tie)


def _greater(tie: int, builder: Builder, left: Operand, right: Operand, *, given: Given) -> Symbols:
    """left > right, or left ≥ right if `tie` is 1."""
    shape, dtype = common_shape(left, right), torch.result_type(*given[:2])
    builder.require_room(math.prod(shape))
    if not isinstance(left, np.ndarray):
        return negation(builder, _greater(1 - tie, builder, right, left, given=given[1::-1]))
    left = broadcast(left, shape)
    if not dtype.is_floating_point:
        # Half-way between two counts, the rounding of their bounds does not matter.
        return _step(builder, subtract(builder, left, right), 0.5 - tie, 0.5 - tie, 0)
    if not isinstance(right, np.ndarray):
        return _against_constant(builder, left, right, tie, given[0], dtype)
    return _step(builder, subtract(builder, left, right), 0, 0, tie)


def _less(tie: int, builder: Builder, left: Operand, right: Operand, *, given: Given) -> Symbols:
    return _greater(tie, builder, right, left, given=given[1::-1])


def _unequal(builder: Builder, left: Operand, right: Operand, *, given: Given) -> Symbols:
    if not isinstance(left, np.ndarray):
        left, right, given = right, left, given[1::-1]
    is_traced = isinstance(right, np.ndarray)
    if given[0].is_floating_point() and is_traced and np.array_equal(left, right):
        return not_finite(builder, builder.symbols(left), given[0], torch.isnan)
    if not is_traced and builder.constant(right).isinf().all():
        x = broadcast(builder.symbols(left), common_shape(left, right))
        return negation(builder, not_finite(builder, x, given[0], lambda values: values == right))
    above, below = (side(0, builder, left, right, given=given) for side in (_greater, _less))
    return _joined(builder, "any", above, below)


def _equal(builder: Builder, left: Operand, right: Operand, *, given: Given) -> Symbols:
    return negation(builder, _unequal(builder, left, right, given=given))


def truth(builder: Builder, x: Operand, real: Tensor | float) -> Symbols:
    """The mask of the entries that are not 0."""
    if not isinstance(x, np.ndarray):
        return builder.symbols(x != 0)
    assert isinstance(real, Tensor)
    return x if real.dtype == torch.bool else _unequal(builder, x, 0, given=(real, 0))


def _logical(kind: str, builder: Builder, *operands: Operand, given: Given) -> Symbols:
    masks = [truth(builder, *pair) for pair in zip(operands, given, strict=True)]
    if kind == "not":
        return negation(builder, *masks)
    if kind == "xor":
        return builder.function(subtract(builder, *masks), "abs")  # type: ignore[arg-type]
    return _joined(builder, kind, *masks)


def _reduction(
    kind: str,
    builder: Builder,
    x: Symbols,
    dim: Axes = None,
    keepdim: bool = False,
    *,
    given: Given,
) -> Symbols:
    mask = truth(builder, x, given[0])
    is_empty = dim is not None and not isinstance(dim, int) and not len(dim)
    return mask if is_empty else junction(builder, grouped(mask, dim, keepdim), kind)


def _tested(test: Callable[..., Tensor], builder: Builder, x: Symbols, given: Given) -> Symbols:
    return not_finite(builder, x, given[0], test)


def _heaviside(builder: Builder, x: Operand, at_zero: Operand, *, given: Given) -> Symbols:
    shape = common_shape(x, at_zero)
    if not isinstance(x, np.ndarray):
        return add(builder, x > 0, multiply(builder, at_zero, x == 0))
    x = broadcast(x, shape)
    if not isinstance(at_zero, np.ndarray):
        for tie in (0, 1):
            if (builder.constant(at_zero) == tie).all():
                return _step(builder, x, 0, 0, tie)
    above, not_below = (_step(builder, x, 0, 0, tie) for tie in (0, 1))
    # As a mean of the two steps, it stays within [0, 1] if `at_zero` does.
    if not isinstance(at_zero, np.ndarray) and (builder.constant(at_zero) == 0.5).all():
        return builder.linear(shape, Part(above, 0.5), Part(not_below, 0.5))
    return add(builder, above, multiply(builder, subtract(builder, not_below, above), at_zero))


def _all_equal(builder: Builder, left: Operand, right: Operand, *, given: Given) -> Symbols:
    if given[0].shape != given[1].shape:
        return builder.symbols(0.0)
    return junction(builder, _equal(builder, left, right, given=given).ravel(), "all")


def _all_close(
    builder: Builder,
    left: Operand,
    right: Operand,
    rtol: float = 1e-5,
    atol: float = 1e-8,
    equal_nan: bool = False,
    *,
    given: Given,
) -> Symbols:
    gap = builder.function(subtract(builder, left, right), "abs")
    size = builder.function(builder.symbols(right), "abs")
    margin = subtract(builder, multiply(builder, size, rtol), gap)
    return junction(builder, _step(builder, margin, -atol, -atol, 1).ravel(), "all")


def _scalar(builder: Builder, x: Symbols, *, given: Given) -> Symbols:
    if given[0].dtype != torch.bool:
        raise Refusal("a value that depends on the input or on t leaves torch", LEAK_HINT)
    return x


_AND, _OR, _XOR, _NOT = (partial(_logical, kind) for kind in ("all", "any", "xor", "not"))

RULES: Rules = {
    "gt": partial(_greater, 0),
    "ge": partial(_greater, 1),
    "lt": partial(_less, 0),
    "le": partial(_less, 1),
    "eq": _equal,
    "ne": _unequal,
    **{
        name: partial(_tested, getattr(torch, name))
        for name in ("isnan", "isinf", "isposinf", "isneginf")
    },
    "logical_and": _AND,
    "logical_or": _OR,
    "logical_xor": _XOR,
    "logical_not": _NOT,
    **dict.fromkeys(("all", "_is_all_true"), partial(_reduction, "all")),
    **dict.fromkeys(("any", "_is_any_true"), partial(_reduction, "any")),
    "heaviside": _heaviside,
}

# What an operation means if its result is a mask, and so are its arguments.
ON_MASKS: Rules = {
    **dict.fromkeys(("bitwise_and", "mul", "minimum"), _AND),
    **dict.fromkeys(("bitwise_or", "add", "maximum"), _OR),
    "bitwise_xor": _XOR,
    "bitwise_not": _NOT,
}

# Operations that give Python a truth value, and the rules for that value as a mask.
DECISIONS: Rules = {
    "_local_scalar_dense": _scalar,
    "_assert_async": lambda b, x, *message, given: truth(b, x, given[0]),
    "equal": _all_equal,
    "allclose": _all_close,
}
