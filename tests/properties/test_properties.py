import json
from math import inf, nan

import pytest
import torch

from torchnodev import HalfSpaces, Inside, SpecificationError
from torchnodev.properties.table import from_data


def margin(property, outputs):
    outputs = torch.as_tensor(outputs, dtype=torch.float64)
    weight, bias = property.margins(outputs.shape[-1])
    return property.combine(outputs @ weight.T + bias)


def test_margins_agree_with_the_definitions():
    outputs = torch.randn(500, 3, dtype=torch.float64)
    lower, upper = torch.tensor([-1, -inf, 0]), torch.tensor([1, 0.5, inf])
    inside = ((lower <= outputs) & (outputs <= upper)).all(1)
    assert torch.equal(margin(Inside(lower, upper), outputs) >= 0, inside)
    A, b = torch.randn(3, 3, dtype=torch.float64), torch.tensor([1, inf, 0.5])
    assert torch.equal(margin(HalfSpaces(A, b), outputs) >= 0, (outputs @ A.T <= b).all(1))


def test_the_boundary_is_exact_and_included():
    assert margin(Inside(0.1, 0.3), [0.1, 0.3]) == 0
    assert margin(HalfSpaces([1, 0], 0.1), [0.1, 7]) == 0


def test_only_finite_bounds_give_rows():
    assert Inside([-inf, 0], [inf, inf]).margins(2).weight.tolist() == [[0, 1]]
    assert HalfSpaces([[1, 2], [3, 4], [0, 0]], [inf, 5, 0]).margins(2).bias.tolist() == [5]


def test_scalars_broadcast_and_shapes_flatten():
    assert Inside(-1, 1).margins(5).weight.shape == (10, 5)
    assert Inside(0, [[1, 2], [3, 4]]).margins(4).bias.tolist() == [0, 0, 0, 0, 1, 2, 3, 4]
    assert HalfSpaces(torch.eye(2), 3).margins(2).bias.tolist() == [3, 3]


def test_a_property_keeps_its_own_copy():
    upper = torch.ones(2, dtype=torch.float64)
    property = Inside(0, upper)
    upper += 1
    assert property.upper.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Inside([0, 0], [1, 1]).margins(3), "size 2.*size 3"),
        (lambda: Inside([0], [1]).margins(2), "size 1.*size 2"),
        (lambda: Inside([0], [1, 1]), "same shape"),
        (lambda: Inside([0, nan], 1), "NaN"),
        (lambda: Inside(0, torch.tensor([nan])), "NaN"),
        (lambda: Inside([0, 2], [1, 1]), r"above the upper bound 1 at index \[1\]"),
        (lambda: Inside(-inf, inf), "constrains nothing"),
        (lambda: Inside([], []), "constrains nothing"),
        (lambda: Inside([0, inf], inf), "box is empty"),
        (lambda: Inside(-inf, -inf), "box is empty"),
        (lambda: HalfSpaces([[1, 0]], [1]).margins(3), "size 2.*size 3"),
        (lambda: HalfSpaces([[1, 0]], [1, 2]), "one number for each row"),
        (lambda: HalfSpaces(1, 1), "Give a matrix"),
        (lambda: HalfSpaces([[inf, 0]], 1), "infinite"),
        (lambda: HalfSpaces([[1, 0]], nan), "NaN"),
        (lambda: HalfSpaces([[1, 0]], inf), "constrains nothing"),
        (lambda: HalfSpaces([[0, 0]], 1), "constrains nothing"),
        (lambda: HalfSpaces([[1, 0]], -inf), "can never hold"),
        (lambda: HalfSpaces([[1, 0], [0, 0]], -1), "can never hold: row 1"),
        (lambda: from_data({"insde": {}}), "Did you mean 'inside'"),
        (lambda: from_data({"inside": {"lower": 0, "uper": 1}}), "Did you mean 'upper'"),
        (lambda: from_data({"half_spaces": {"a": [1], "b": 1}}), "Did you mean 'A'"),
        (lambda: from_data({"half_spaces": {"A": [1]}}), "lacks the key 'b'"),
        (lambda: from_data({"inside": [0, 1]}), "takes the keys lower, upper"),
        (lambda: from_data({"inside": {}, "half_spaces": {}}), "exactly one"),
        (lambda: from_data(None), "exactly one"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(SpecificationError, match=message):
        build()


@pytest.mark.parametrize(
    "property",
    [Inside([-inf, 0.1], [1 / 3, inf]), Inside(upper=2), HalfSpaces([[1, 0.1], [2, 3]], [inf, 1])],
)
def test_data_round_trips_through_strict_json(property):
    again = from_data(json.loads(json.dumps(property.to_data(), allow_nan=False)))
    assert all(map(torch.equal, again.margins(2), property.margins(2)))


def test_repr():
    property = from_data({"inside": {"lower": ["-inf", "1e-4"], "upper": ["1/4", 5]}})
    assert repr(property) == "Inside(lower=[-inf, 0.0001], upper=[0.25, 5])"
    assert repr(HalfSpaces([1, -1], 2)) == "HalfSpaces(A=[[1, -1]], b=[2])"
    assert len(repr(Inside(0, torch.ones(1000)))) < 100
