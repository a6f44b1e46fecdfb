import numpy as np
import pytest

import torchnodev as nv
from torchnodev.benchmarks.cruise_control import CruiseControl

TAKERS = {
    "features": nv.LinearODEBlock,
    "periods": lambda n: nv.ClosedLoop(lambda t, x, u: u, lambda x: x, 0.1, n),
    "cruise control": lambda n: CruiseControl(steps=n),
    "label": nv.Label,
    "seed": lambda n: nv.verify(lambda x: x, nv.Interval([0], [1]), nv.Inside(-1, 2), seed=n),
}


@pytest.mark.parametrize("name", TAKERS)
def test_only_whole_numbers_count(name):
    TAKERS[name](np.int64(2))
    for value in True, 2.0, "2", -1:
        with pytest.raises(nv.SpecificationError, match=f"or more, not {value!r}"):
            TAKERS[name](value)
