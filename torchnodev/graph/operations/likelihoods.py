"""Rules for the operations that the densities of `torch.distributions` are written with."""

import numpy as np

from torchnodev.graph.builder import Builder, Operand, Symbols
from torchnodev.graph.operations.arithmetic import (
    Rules,
    add,
    broadcast,
    common_shape,
    multiply,
    scale,
    subtract,
    weighted_sum,
)
from torchnodev.graph.operations.reductions import mean, total


def _times_logarithm(builder: Builder, x: Operand, y: Operand, name: str) -> Symbols:
    """Where x is the constant 0, so is the result, whatever the sign of y."""
    shape = common_shape(x, y)
    arguments = broadcast(builder.symbols(y), shape)
    if isinstance(x, np.ndarray):
        return multiply(builder, x, builder.function(arguments, name))
    factors = builder.constant(x).expand(shape)
    is_read = (factors != 0).numpy(force=True)
    result = np.array(scale(builder, arguments, 0.0))
    if is_read.any():
        logarithms = builder.function(arguments[is_read], name)
        result[is_read] = multiply(builder, logarithms, factors[factors != 0])
    return result


def _cross_entropy(
    builder: Builder,
    logits: Operand,
    target: Operand,
    weight: Operand | None = None,
    positive_weight: Operand | None = None,
    reduction: int = 1,
) -> Symbols:
    """p · y · softplus(−x) + (1 − y) · softplus(x), with softplus(x) = x + softplus(−x)."""
    x = builder.symbols(logits)
    of_positive = builder.function(scale(builder, x, -1), "softplus")
    loss = add(builder, of_positive, subtract(builder, x, multiply(builder, x, target)))
    if positive_weight is not None:
        positive = multiply(builder, of_positive, target)
        weighted = multiply(builder, positive, positive_weight)
        loss = weighted_sum(builder, (loss, 1), (weighted, 1), (positive, -1))
    loss = loss if weight is None else multiply(builder, loss, weight)
    return loss if reduction == 0 else (mean, total)[reduction - 1](builder, loss.ravel())


RULES: Rules = {
    "xlogy": lambda b, x, y: _times_logarithm(b, x, y, "log"),
    "special_xlog1py": lambda b, x, y: _times_logarithm(b, x, y, "log1p"),
    "binary_cross_entropy_with_logits": _cross_entropy,
}
