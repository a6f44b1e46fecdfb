"""Rules that move entries about. Torch's own operation does that to the symbols."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnodev.graph.builder import Builder, Operand, Part, Symbols
from torchnodev.graph.operations.arithmetic import Rules, broadcast
from torchnodev.graph.refusals import BRANCH_HINT, Refusal

# The places of the arguments that hold entries. The others are indices, masks and sizes.
_ENTRIES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("cat", "stack", "flip", "roll", "rot90", "repeat", "tril", "triu"), (0,)),
    **dict.fromkeys(("index", "_unsafe_index", "index_select", "gather", "take"), (0,)),
    **dict.fromkeys(("masked_select", "embedding", "diag_embed", "block_diag", "im2col"), (0,)),
    **dict.fromkeys(("pixel_shuffle", "pixel_unshuffle", "channel_shuffle"), (0,)),
    **dict.fromkeys(("select_backward", "slice_backward", "diagonal_copy"), (0,)),
    **{f"{kind}_pad{axes}d": (0,) for kind in ("reflection", "replication") for axes in (1, 2, 3)},
    **dict.fromkeys(("constant_pad_nd", "masked_fill", "masked_scatter", "index_put"), (0, 2)),
    **dict.fromkeys(("scatter", "index_copy", "index_fill"), (0, 3)),
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter"), (0, 1)),
    "where": (1, 2),
}


def _moved(name: str, builder: Builder, *args: Any, **options: Any) -> Symbols:
    def as_entries(value: Any) -> Any:
        if isinstance(value, list):
            return [as_entries(item) for item in value]
        symbols = builder.symbols(value)
        if isinstance(value, np.ndarray | Tensor):
            return torch.from_numpy(symbols.astype(np.float64, order="C"))
        return float(symbols)

    arguments = [
        as_entries(value) if place in _ENTRIES[name] else _on_cpu(value)
        for place, value in enumerate(args)
    ]
    return getattr(torch.ops.aten, name)(*arguments, **options).numpy().astype(np.int64)


def _on_cpu(value: Any) -> Any:
    if isinstance(value, list):
        return [_on_cpu(item) for item in value]
    if isinstance(value, np.ndarray):
        raise Refusal("its indices or mask depend on the input", BRANCH_HINT)
    return value.cpu() if isinstance(value, Tensor) else value


def _repeat(builder: Builder, x: Symbols, counts: Sequence[int]) -> Symbols:
    builder.require_room(x.size * math.prod(counts))
    return _moved("repeat", builder, x, counts)


def _pad(builder: Builder, x: Symbols, margins: Sequence[int], value: float = 0) -> Symbols:
    growth = [sum(margins[2 * axis : 2 * axis + 2]) for axis in range(x.ndim)]
    builder.require_room(math.prod(map(sum, zip(x.shape[::-1], growth, strict=True))))
    return _moved("constant_pad_nd", builder, x, margins, value)


def _copy(builder: Builder, target: Symbols | Tensor, source: Operand, *options: Any) -> Symbols:
    return broadcast(builder.symbols(source), tuple(target.shape))


def _to_copy(builder: Builder, x: Symbols, **options: Any) -> Symbols | None:
    # Forward-mode autograd finds shapes with copies on the meta device, which hold no values.
    return None if options.get("device") == torch.device("meta") else x


def _accumulated(
    builder: Builder,
    x: Operand,
    select: Callable[[Tensor], Tensor],
    source: Symbols,
    weight: float = 1,
) -> Symbols:
    """x with the source added to the entries that `select` picks."""
    x = builder.symbols(x)
    rows = select(torch.arange(x.size).view(x.shape)).numpy()
    return builder.linear(x.shape, Part(x), Part(broadcast(source, rows.shape), weight, rows))


def _index_put(
    builder: Builder, x: Operand, indices: Any, values: Operand, accumulate: bool = False
) -> Symbols:
    if not accumulate:
        return _moved("index_put", builder, x, indices, values)
    source, indices = builder.symbols(values), _on_cpu(indices)
    return _accumulated(builder, x, lambda rows: torch.ops.aten.index(rows, indices), source)


def _index_add(
    builder: Builder, x: Operand, dim: int, index: Tensor, values: Operand, alpha: float = 1
) -> Symbols:
    source = builder.symbols(values)
    return _accumulated(builder, x, lambda rows: rows.index_select(dim, index.cpu()), source, alpha)


def _scatter_add(builder: Builder, x: Operand, dim: int, index: Tensor, values: Operand) -> Symbols:
    source = builder.symbols(values)[tuple(slice(size) for size in index.shape)]
    return _accumulated(builder, x, lambda rows: rows.gather(dim, index.cpu()), source)


RULES: Rules = {
    **{name: partial(_moved, name) for name in _ENTRIES},
    # Without options: with `reduce` it would do arithmetic on the symbols.
    "scatter": lambda b, x, dim, index, values: _moved("scatter", b, x, dim, index, values),
    "repeat": _repeat,
    "constant_pad_nd": _pad,
    "index_put": _index_put,
    "index_add": _index_add,
    "scatter_add": _scatter_add,
    "clone": lambda b, x, **options: x,
    "_to_copy": _to_copy,
    "lift_fresh": lambda b, x: x,
    "copy": _copy,
    "fill": _copy,
    "zero": lambda b, x: np.zeros(x.shape, np.int64),
}
