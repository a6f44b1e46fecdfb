import math

import pytest
import torch
from torch import nn

import torchnodev as nv


def test_a_plain_run_gives_the_centre_in_the_bounds_shape():
    w = nv.Disturbance([-1.0, 2.0], 3.0)
    assert w().tolist() == w(0.5).tolist() == [1.0, 2.5]
    assert w().dtype == torch.float32
    assert w(torch.tensor(0.5, dtype=torch.float64)).dtype == torch.float64
    assert w.double()().dtype == torch.float64
    assert nv.Disturbance(-1, 1)().shape == ()


def test_weights_load_as_without_it():
    assert not nn.ModuleList([nv.Disturbance(0, 1)]).state_dict()


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        (1, 0, "lower bound first"),
        (0, math.inf, "finite"),
        (math.nan, 0, "finite"),
        ([], [], "empty"),
        ([0, 0], [1, 1, 1], "one shape"),
        ("a", 1, "real numbers"),
        (None, 1, "real numbers"),
        (1j, 1, "real numbers"),
    ],
)
def test_bad_bounds_are_refused(lower, upper, message):
    with pytest.raises(nv.SpecificationError, match=message):
        nv.Disturbance(lower, upper)
