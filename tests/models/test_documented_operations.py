import re
from pathlib import Path

from torchnodev.graph import operations


def test_the_manual_lists_exactly_the_supported_operations():
    manual = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+)`", manual.partition("| Kind | Operations |")[2])
    assert sorted(listed) == sorted([*operations.RULES, *operations.VIEWS, *operations.FACTORIES])
