import pytest

import torchnodev as nv
from tests.problems import BELOW, HILLS_BOX, hills


@pytest.fixture(scope="module")
def whole():
    """A finished proof."""
    return nv.verify(hills, HILLS_BOX, BELOW)


@pytest.fixture(scope="module")
def partial(whole):
    """The same search, stopped one iteration short."""
    result = nv.verify(hills, HILLS_BOX, BELOW, max_iterations=whole.stats.iterations - 1)
    assert result.verdict == "UNKNOWN" and len(result.cells) > 1
    return result
