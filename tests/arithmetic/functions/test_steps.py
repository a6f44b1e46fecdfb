"""Steps and checks, on every box between some numbers at and beside their thresholds."""

import math
from fractions import Fraction
from itertools import combinations_with_replacement

import pytest
import torch

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.rounding import Box

POINTS = [-3.0, -1e-300, 0.0, 1e-300, math.nextafter(0.5, 0), 0.5, math.nextafter(0.5, 1), 0.6, 2]
VALUES = torch.tensor(POINTS, dtype=torch.float64)
BOXES = Box(*torch.tensor([*combinations_with_replacement(POINTS, 2)], dtype=torch.float64).T)
INSIDE = (BOXES.lower[:, None] <= VALUES) & (BOXES.upper[:, None] >= VALUES)


@pytest.mark.parametrize(("tie", "compare"), [(0, torch.gt), (1, torch.ge)])
@pytest.mark.parametrize(("threshold", "written"), [(0, 0), (0.5, 0.5), (0.5, 0.6), (0.6, 0.5)])
def test_a_step_has_the_exact_range_of_both_its_thresholds(threshold, written, tie, compare):
    step = ScalarFunction("step", (threshold, written, tie))
    assert step(VALUES).equal(compare(VALUES, threshold).double())
    both = torch.stack([compare(VALUES, threshold), compare(VALUES, written)])
    lower, upper = step.range(BOXES)
    assert lower.equal((both.all(0) | ~INSIDE).all(1).double())
    assert upper.equal((both.any(0) & INSIDE).any(1).double())
    slope, offset, radius = step.relax(BOXES)
    assert not slope.any() and (offset - radius).equal(lower) and (offset + radius).equal(upper)
    assert step.derivative_range(BOXES).upper.isinf().equal(lower < upper)


@pytest.mark.parametrize("tie", [0, 1])
def test_a_set_valued_step_holds_both_sides_of_its_jump(tie):
    step = ScalarFunction("set_valued_step", (tie,))
    assert step(VALUES).equal(VALUES.heaviside(VALUES.new_tensor(tie)))
    lower, upper = step.range(BOXES)
    assert lower.equal((BOXES.lower > 0).double()) and upper.equal((BOXES.upper >= 0).double())
    for slope in (0.0, 1 / 3, -7.1):
        _, offset, radius = step.band(BOXES, torch.full_like(lower, slope))
        for box, place in INSIDE.nonzero().tolist():
            x = Fraction(POINTS[place])
            line = Fraction(slope) * x + Fraction(offset[box].item())
            assert max(abs(line - (x > 0)), abs(line - (x >= 0))) <= radius[box].item()


def test_a_check_has_bounds_only_within_its_limits():
    check = ScalarFunction("check", (0, 0.5))
    passes = (VALUES >= 0) & (VALUES <= 0.5)
    assert (check(VALUES) == 0).equal(passes) and check(VALUES)[~passes].isnan().all()
    holds = (passes | ~INSIDE).all(1)
    for part in (*check.range(BOXES), *check.derivative_range(BOXES), *check.relax(BOXES)):
        assert (part[holds] == 0).all() and part[~holds].isnan().all()
    assert check.analytic(BOXES).bound.isnan().equal(~holds)


@pytest.mark.parametrize(
    "function",
    [("step", (0, 0, 1)), ("set_valued_step", (0,)), ("check", (-math.inf, math.inf))],
    ids=lambda function: function[0],
)
def test_no_bound_stays_no_bound(function):
    function, ends = ScalarFunction(*function), torch.tensor([math.nan, 1], dtype=torch.float64)
    box = Box(ends, ends.flip(0))
    for part in (function(ends[:1]), *function.range(box), *function.relax(box)):
        assert part.isnan().all()
