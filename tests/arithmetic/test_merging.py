"""Merged generators hold the set that they replace, and stay much closer to it than a box."""

from fractions import Fraction
from functools import partial

import pytest
import torch

from torchnodev.arithmetic import merging
from torchnodev.arithmetic.merge_plan import plan_merge
from torchnodev.arithmetic.zonotope import Zonotope

PROTECTED = 2
merged = partial(merging.merged, propose=plan_merge)


def fan(seed, size=4, symbols=60, scale=1.0):
    """Generators along a slowly turning and shrinking curve, as a stable loop leaves them."""
    torch.manual_seed(seed)
    rates = torch.randn(3, size, size, dtype=torch.float64)
    step = torch.matrix_exp(0.05 * (rates - rates.mT) - 0.02 * torch.eye(size))
    rows = [torch.randn(3, 1, size, dtype=torch.float64) * scale]
    for _ in range(symbols - 1):
        rows.append(rows[-1] @ step * torch.randn(3, 1, 1).sign())
    zeros = torch.zeros(3, size, dtype=torch.float64)
    return Zonotope(zeros, torch.cat(rows, 1), zeros)


def support(zonotope, directions):
    """The noise's extent along each direction. One set holds another if it is no smaller in any."""
    along = zonotope.generators[:, PROTECTED:] @ directions
    return along.abs().sum(1) + zonotope.slack @ directions.abs()


def shortfall(zonotope, most):
    directions = torch.randn(zonotope.centre.shape[1], 500, dtype=torch.float64)
    fewer = merged(zonotope, PROTECTED, most)
    assert fewer.symbols == PROTECTED + most
    assert torch.equal(fewer.generators[:, :PROTECTED], zonotope.generators[:, :PROTECTED])
    return (support(zonotope, directions) / support(fewer, directions)).max()


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1.0, 1e100])
@pytest.mark.parametrize("seed", range(5))
def test_the_merged_set_holds_the_first(seed, scale):
    assert shortfall(fan(seed, size=2 + seed, scale=scale), most=3 + 4 * seed) <= 1


def test_it_escapes_if_the_kept_generators_do_not_grow(monkeypatch):
    def unstretched(value, count, round_up=merging.round_up):
        return torch.ones_like(value) if value.shape[1] == 12 else round_up(value, count)

    monkeypatch.setattr(merging, "round_up", unstretched)
    assert shortfall(fan(0), most=12) > 2


def test_rounding_is_enclosed_across_parallel_generators():
    torch.manual_seed(0)
    generators = torch.rand(1, 40, 1, dtype=torch.float64) * torch.tensor([0.1, 0.7]).double()
    zeros = torch.zeros(1, 2, dtype=torch.float64)
    fewer = merged(Zonotope(zeros, generators, zeros), 0, 1)
    x, y = map(Fraction, fewer.generators[0, 0].tolist())
    across = sum(abs(Fraction(a) * y - Fraction(b) * x) for a, b in generators[0].tolist())
    first, second = map(Fraction, fewer.slack[0].tolist())
    assert 0 < across <= first * abs(y) + second * abs(x) < 1e-10


def test_it_is_closer_than_a_box():
    zonotope, directions = fan(1), torch.randn(4, 500, dtype=torch.float64)
    exact = support(zonotope, directions)
    excess, boxed_excess = (
        (support(fewer, directions) / exact - 1).max()
        for fewer in (merged(zonotope, PROTECTED, 16), zonotope.reduced(PROTECTED, 16))
    )
    assert excess < boxed_excess / 3


def test_a_cell_with_no_bound_leaves_the_others_alone():
    zonotope = fan(2)
    alone = merged(zonotope.take(slice(1, None)), PROTECTED, 8)
    zonotope.generators[0, 30, 1] = torch.nan
    together = merged(zonotope, PROTECTED, 8)
    assert together.hull().is_finite().tolist() == [False, True, True]
    torch.testing.assert_close(together.generators[1:], alone.generators)
