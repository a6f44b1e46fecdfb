import math
import operator
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchnodev import Interval, SpecificationError

ends = st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=2).map(sorted)


def test_it_takes_tensors_arrays_lists_and_numbers():
    box = Interval(np.array([0, 1]), [2, 3.5])
    assert box.lower.dtype == torch.float64
    assert box.centre.tolist() == [1, 2.25] and box.radius.tolist() == [1, 1.25]
    assert box.mean_width() == pytest.approx(math.sqrt(5))
    assert Interval(0, torch.ones(2, 3)).shape == (2, 3)
    assert box[1].upper == 3.5 and len(list(box)) == 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_around_contains_the_exact_ball_in_the_centres_dtype(dtype):
    box = Interval.around(torch.tensor([2.0], dtype=dtype), 0.2)
    assert box.lower.dtype == dtype
    assert Fraction(box.lower.item()) <= 2 - Fraction(0.2)
    assert Fraction(box.upper.item()) >= 2 + Fraction(0.2)


def test_around_keeps_a_point_and_clips():
    box = Interval.around([0.1, 0.95], [0, 0.25], clip=(0, 1))
    assert box.lower[0] == box.upper[0] == 0.1 and box.upper[1] == 1


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@given(ends, ends)
def test_arithmetic_contains_the_exact_corners(operation, left, right):
    result = operation(Interval(*left), Interval(*right))
    if operation is operator.truediv and right[0] <= 0 <= right[1]:
        assert (result.lower, result.upper) == (-math.inf, math.inf)
        return
    for a in left:
        for b in right:
            assert result.lower.item() <= operation(Fraction(a), Fraction(b)) <= result.upper.item()


def test_plain_operands_work_on_either_side():
    box, matrix = Interval([0.0, 1.0], [1.0, 2.0]), torch.tensor([[1.0, -1.0], [2.0, 0.0]])
    for result in (matrix @ box, box @ matrix.T, matrix.numpy() @ box):
        assert result.lower.tolist() == pytest.approx([-2, 0], abs=1e-12)
        assert result.upper.tolist() == pytest.approx([0, 2], abs=1e-12)
    assert (1 - box).lower.tolist() == [0, -1]
    assert (torch.tensor(2.0) * box).upper.tolist() == pytest.approx([2, 4])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Interval([0, 2], [1, 1]), r"2 is above the upper bound 1 at index \[1\]"),
        (lambda: Interval([0, math.nan], 1), "lower bound is NaN"),
        (lambda: Interval([0, 0], [1, 1, 1]), "same shape"),
        (lambda: Interval("low", 1), "must be a number"),
        (lambda: Interval([[0], [0, 0]], 1), "must be a number"),
        (lambda: Interval.around([0], -1), "radius is negative"),
        (lambda: Interval.around([3.0], 0.1, clip=(0, 1)), "outside clip"),
    ],
)
def test_bad_boxes_are_refused(build, message):
    with pytest.raises(SpecificationError, match=message):
        build()
