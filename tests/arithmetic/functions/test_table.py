import pickle

import pytest

from tests.arithmetic.functions.exact import (
    INF,
    NAN,
)
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.errors import UnsupportedModelError


def test_a_function_is_plain_data():
    f = ScalarFunction("power", (3,))
    assert {f: 1}[pickle.loads(pickle.dumps(f))] == 1
    assert f == ScalarFunction("power", (3.0,))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("tan", (), "no scalar function 'tan'"),
        ("power", (), "exponent"),
        ("power", (INF,), "exponent"),
        ("clamp", (NAN, 1), "low, high"),
        ("clamp", (INF, INF), "finite limits"),
        ("leaky_relu", (INF,), "finite"),
        ("thresholded_softplus", (0, 20), "beta"),
        ("elu", (1, 1, -1), "positive"),
    ],
)
def test_bad_functions_are_refused(name, parameters, message):
    with pytest.raises(UnsupportedModelError, match=message):
        ScalarFunction(name, parameters)
