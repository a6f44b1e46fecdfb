"""The sign's bounds hold every value in [−1, 1] at 0."""

from fractions import Fraction

import pytest
import torch

import torchnodev as nv
from tests.arithmetic.functions.exact import INF, NAN
from tests.arithmetic.functions.probes import boxes, hard_pairs, rows
from torchnodev.arithmetic.functions import ScalarFunction

SIGN = ScalarFunction("sign")
PAIRS = [pair for pair in hard_pairs() if max(map(abs, pair)) < 1e200] + [(-0.0, -0.0), (-1, -0.0)]


def corners(lower, upper):
    """The ends of the straight parts of the sign's graph over a box."""
    below = [(x, -1) for x in (lower, min(upper, 0)) if lower <= 0]
    return below + [(x, 1) for x in (max(lower, 0), upper) if upper >= 0]


def test_the_range_is_exact():
    box = boxes(*PAIRS, (-INF, INF), (1, INF))
    for lower, upper, least, most in rows(*box, *SIGN.range(box)):
        values = [y for _, y in corners(lower, upper)]
        assert (least, most) == (min(values), max(values))


@pytest.mark.parametrize("slope", [None, 0.0, 1 / 3, -7.1, 1e9])
def test_a_band_holds_both_sides_of_the_jump_and_no_more(slope):
    box = boxes(*PAIRS)
    line = SIGN.relax(box) if slope is None else SIGN.band(box, torch.full_like(box.lower, slope))
    for lower, upper, k, offset, radius in rows(*box, *line):
        gaps = [y - Fraction(k) * Fraction(x) for x, y in corners(lower, upper)]
        assert max(abs(gap - Fraction(offset)) for gap in gaps) <= radius
        assert radius <= (max(gaps) - min(gaps)) / 2 + 1e-13 * (1 + abs(k) * max(-lower, upper))


def test_the_derivative_is_unbounded_wherever_the_box_touches_the_jump():
    found = SIGN.derivative_range(boxes((-2, -1), (-1, 0), (0, 0), (-1, 1), (1e-300, 1)))
    assert found.lower.tolist() == [0] * 5
    assert found.upper.tolist() == [0, INF, INF, INF, 0]


def test_no_bound_stays_no_bound():
    box = boxes((NAN, 1), (-1, NAN), (1, NAN), (NAN, NAN))
    band = SIGN.band(box, torch.zeros_like(box.lower))
    for part in (*SIGN.range(box), *SIGN.derivative_range(box), *SIGN.relax(box), *band[1:]):
        assert part.isnan().all()
    assert SIGN(torch.tensor(NAN)).isnan()


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown"])
@pytest.mark.parametrize("sign", [torch.sign, torch.sgn])
def test_a_model_may_take_signs(sign, method):
    found = nv.reach(
        sign, nv.Interval([-2.0, -1.0, 0.0, 1.0], [-1.0, 1.0, 1.0, 2.0]), method=method
    )
    assert found.lower.tolist() == pytest.approx([-1, -1, -1, 1])
    assert found.upper.tolist() == pytest.approx([-1, 1, 1, 1])
