import math

import numpy as np
import pytest
import torch

from torchnodev import SpecificationError
from torchnodev.properties.numbers import parse_number, parse_tensor


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1e-4", 1e-4),
        ("2/255", 2 / 255),
        (" 0.5 / 255 ", 1 / 510),
        ("0.1/0.3", 1 / 3),
        ("0/3", 0),
        ("−2", -2),
        ("inf", math.inf),
        ("-.Inf", -math.inf),
        ("+Infinity", math.inf),
        (3, 3),
        (np.float32(0.5), 0.5),
    ],
)
def test_numbers_are_read_as_people_type_them(text, number):
    assert parse_number(text, "eps") == number


@pytest.mark.parametrize(
    "value", ["", "two", "1/0", "1/2/3", "1,5", "nan", "1e999", "--inf", math.nan, True, None, [1]]
)
def test_anything_else_is_refused_by_name(value):
    with pytest.raises(SpecificationError, match=r"^eps"):
        parse_number(value, "eps")


def test_lists_mix_numbers_texts_and_tensors():
    values = parse_tensor([[0.1, "1/4"], torch.tensor([1, 2])], "A")
    assert values.dtype == torch.float64
    assert values.tolist() == [[0.1, 0.25], [1, 2]]


def test_a_bad_list_says_where():
    with pytest.raises(SpecificationError, match=r"A at index \[1, 0\]"):
        parse_tensor([[1], ["x"]], "A")
    with pytest.raises(SpecificationError, match="different lengths"):
        parse_tensor([[1], [1, 2]], "A")
