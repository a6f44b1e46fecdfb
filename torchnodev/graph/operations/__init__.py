"""The table from torch's operations, by their ATen names, to the rules that record them.

A rule takes the builder and the operation's own arguments, with symbols in place of the tensors
that depend on the input. It returns the symbols of the result, or a tuple for the first few
results. An operation in place has the rule of its plain form.
"""

from collections.abc import Callable
from typing import Any, NoReturn

from torchnodev.graph.operations import (
    activations,
    arithmetic,
    layers,
    linear_systems,
    normalisation,
    pooling,
    rearrangements,
    reductions,
)
from torchnodev.graph.refusals import BRANCH_HINT, LEAK_HINT, Refusal

RULES: dict[str, Callable[..., Any]] = {
    **activations.RULES,
    **arithmetic.RULES,
    **layers.RULES,
    **linear_systems.RULES,
    **normalisation.RULES,
    **pooling.RULES,
    **rearrangements.RULES,
    **reductions.RULES,
}

# Their results share the argument's storage, and so its symbols.
VIEWS = frozenset(
    {
        *("alias", "as_strided", "detach", "diagonal", "expand", "permute", "select", "slice"),
        *("split", "split_with_sizes", "squeeze", "t", "transpose", "unbind", "unfold"),
        *("unsafe_split", "unsafe_split_with_sizes", "unsqueeze", "view", "_reshape_alias"),
        "_unsafe_view",
    }
)

# Their rules take the first argument's tensor too, as `like`. What a resize does depends on its
# dtype and strides, and pivots are chosen by its values.
LAYOUT_DEPENDENT = rearrangements.RESIZES | linear_systems.PIVOTING

# They read only their argument's shape and dtype, so their results are constants.
FACTORIES = frozenset(
    {
        *("empty_like", "full_like", "ones_like", "zeros_like", "is_same_size"),
        *("new_empty", "new_empty_strided", "new_full", "new_ones", "new_zeros"),
        # It has no result. It raises at a singular matrix, where there is no bound anyway.
        "_linalg_check_errors",
    }
)

_DISCONTINUOUS = frozenset(
    {
        *("gt", "ge", "lt", "le", "eq", "ne", "equal", "allclose", "isnan", "isinf", "any", "all"),
        *("heaviside", "floor", "ceil", "round", "trunc", "frac", "remainder"),
        *("fmod", "floor_divide", "argmax", "argmin", "sort", "topk", "nonzero", "hardshrink"),
    }
)


def rule_for(name: str) -> Callable[..., Any]:
    """The operation's rule, or one that refuses it."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        if name in _DISCONTINUOUS:
            raise Refusal("its result jumps as the input changes", BRANCH_HINT)
        if name == "_local_scalar_dense":
            raise Refusal("a value that depends on the input or on t leaves torch", LEAK_HINT)
        raise Refusal("this operation is not supported on values that depend on the input")

    return RULES.get(name, refuse)
