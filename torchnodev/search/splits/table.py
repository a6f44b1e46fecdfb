"""The split rules by name."""

from torch import Tensor

from torchnodev.bounds.table import WITHOUT_LINEAR_FORM
from torchnodev.errors import SpecificationError
from torchnodev.search.splits.influence import influence
from torchnodev.search.splits.ing import ing
from torchnodev.search.splits.msir import msir
from torchnodev.search.splits.naive import naive
from torchnodev.search.splits.rule import SplitRule, Undecided


def _auto(undecided: Undecided) -> Tensor:
    return msir(undecided) if undecided.bounds.linear is None else influence(undecided)


SPLITS: dict[str, SplitRule] = {
    "auto": _auto,
    "influence": influence,
    "ing": ing,
    "msir": msir,
    "naive": naive,
}


def require_compatible(method: str, split: str) -> None:
    if split == "influence" and method in WITHOUT_LINEAR_FORM:
        raise SpecificationError(
            f"The split rule 'influence' reads a bound's linear form, and the method {method!r} "
            "gives none. Use split='msir' or split='auto', or method='auto'."
        )
