"""The split rules by name."""

from torchnodev.search.splits.influence import influence
from torchnodev.search.splits.naive import naive
from torchnodev.search.splits.rule import SplitRule

SPLITS: dict[str, SplitRule] = {
    "auto": influence,
    "influence": influence,
    "naive": naive,
}
