import math

import pytest

from tests.search.rotations import INF, below
from torchnodev import Always, Avoid, Inside, Label, SpecificationError
from torchnodev.properties.table import from_data


def test_properties_come_back_from_their_data():
    property = (Always(Avoid(0, 1) | Label(1), (1, INF)) & Inside(upper=2)) | below(1)
    assert repr(from_data(property.to_data())) == repr(property)


@pytest.mark.parametrize("window", [(2, 1), (1,), (0, math.nan), (INF, INF), "all"])
def test_a_window_is_two_times_in_order(window):
    with pytest.raises(SpecificationError, match="window"):
        below(1, window)
