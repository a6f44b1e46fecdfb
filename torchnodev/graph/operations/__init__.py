"""The table from torch's operations, by their ATen names, to the rules that record them.

A rule takes the builder and the operation's own arguments, with symbols in place of the tensors
that depend on the input. It returns the symbols of the result, or a tuple for the first few
results. An operation in place has the rule of its plain form.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any, NoReturn

from torchnodev.graph.operations import (
    activations,
    arithmetic,
    attention,
    comparisons,
    derivatives,
    layers,
    linear_systems,
    normalisation,
    pooling,
    rearrangements,
    reductions,
    resizing,
    selections,
    softmax,
)
from torchnodev.graph.refusals import BRANCH_HINT, Refusal

RULES: arithmetic.Rules = {
    **activations.RULES,
    **arithmetic.RULES,
    **attention.RULES,
    **comparisons.RULES,
    **comparisons.DECISIONS,
    **derivatives.RULES,
    **layers.RULES,
    **linear_systems.RULES,
    **normalisation.RULES,
    **pooling.RULES,
    **rearrangements.RULES,
    **reductions.RULES,
    **resizing.RULES,
    **softmax.RULES,
    # These take over from the rules above where a mask depends on the input.
    **selections.RULES,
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

# They are marked as random, but are so only if their argument at this place is not 0 or False.
RANDOM_SWITCHES = {
    **dict.fromkeys(("rrelu_with_noise", "rrelu_with_noise_"), 4),
    "_scaled_dot_product_flash_attention_for_cpu": 3,
}

# Their rules take the arguments as torch has them too, as `given`.
WITH_GIVEN = frozenset(name for name in RULES if "given" in signature(RULES[name]).parameters)

MOVES = frozenset(
    {
        *("cat", "stack", "clone", "flip", "roll", "repeat", "index", "index_select", "gather"),
        *("tril", "triu", "lift_fresh", "_to_copy"),
    }
)
# From masks alone these give a mask, and from masks and counts those give a count.
KEEP_MASKS = MOVES | {"copy", "where", "max", "min", "amax", "amin"}
KEEP_COUNTS = MOVES | {"sum", "add", "sub", "rsub", "neg", "mul", "where"}

# They read only their argument's shape and dtype, so their results are constants.
FACTORIES = frozenset(
    {
        *("empty_like", "full_like", "ones_like", "zeros_like", "is_same_size"),
        *("new_empty", "new_empty_strided", "new_full", "new_ones", "new_zeros"),
        "_has_same_storage_numel",
        "_new_zeros_with_same_feature_meta",
        # It has no result. The recorder adds a check that the factorisation before it succeeds.
        "_linalg_check_errors",
    }
)

_DISCONTINUOUS = frozenset(
    {
        *("floor", "ceil", "round", "trunc", "frac", "remainder"),
        *("fmod", "floor_divide", "argmax", "argmin", "sort", "topk", "nonzero"),
    }
)


def rule_for(name: str) -> Callable[..., Any]:
    """The operation's rule, or one that refuses it."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        if name in _DISCONTINUOUS:
            raise Refusal("its result jumps as the input changes", BRANCH_HINT)
        raise Refusal("this operation is not supported on values that depend on the input")

    return RULES.get(name, refuse)
