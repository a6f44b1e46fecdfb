"""Bounds hold for a user who has subnormal numbers flushed to zero."""

import subprocess
import sys
from contextlib import contextmanager
from fractions import Fraction

import pytest
import torch

import torchnodev as nv

METHODS = "auto", "interval", "zonotope", "crown", "box-fast", "box-lp"
SMALL, HUGE = 3e-310, 1e308


@contextmanager
def flushing():
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush subnormals")
    try:
        yield
        assert sys.float_info.min / 2 == 0, "the user's setting was not restored"
    finally:
        torch.set_flush_denormal(False)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("model", "ends", "most"),
    [
        (lambda x: x * HUGE, ([0.0], [SMALL]), SMALL * HUGE),
        (lambda x: x * SMALL, ([0.0], [HUGE]), SMALL * HUGE),
        (lambda x: (x * 1e-160).relu() * HUGE, ([0.0], [1e-150]), 0.01),
    ],
)
def test_every_method_encloses_a_magnified_subnormal(model, ends, most, method):
    with flushing():
        box = nv.Interval(*ends)
        found = [nv.reach(model, box, method=method), nv.Bounded(model, method)(box)]
        result = nv.verify(model, box, nv.Inside(upper=most / 2), method=method, max_iterations=2)
    assert all(bounds.upper >= 0.999 * most for bounds in found)
    assert result.verdict != "SAFE"


def test_intervals_and_properties_keep_subnormal_ends():
    single = torch.tensor([1e-40])
    with flushing():
        product = nv.Interval(0, SMALL) * HUGE
        around, double = nv.Interval.around([0.0], SMALL), nv.Interval(single, single).box()
        inside, plane = nv.Inside(lower=single), nv.HalfSpaces([[SMALL], [1]], [0, HUGE])
    assert Fraction(product.upper.item()) >= Fraction(SMALL) * Fraction(HUGE)
    assert around.upper == SMALL and double.upper == inside.lower == single.double() > 0
    assert len(plane.margins(1).bias) == 2


def test_the_setting_is_restored_after_a_refusal():
    with flushing(), pytest.raises(nv.UnsupportedModelError):
        nv.reach(torch.floor, nv.Interval([0.0], [1.0]))


def test_a_model_that_turns_flushing_on_is_refused():
    def model(x):
        if not torch.set_flush_denormal(True):
            pytest.skip("this processor cannot flush subnormals")
        return x * HUGE

    with pytest.raises(nv.UnsupportedModelError, match="set_flush_denormal"):
        nv.reach(model, nv.Interval([0.0], [SMALL]))
    assert sys.float_info.min / 2 > 0


def test_threads_that_started_while_flushing_compute_no_bound():
    program = """
import torch
torch.set_num_threads(2)
torch.set_flush_denormal(True)
torch.ones(2**17).sum()
import torchnodev as nv
box = nv.Interval([0.0] * 2**17, [1e308] * 2**17)
assert (nv.reach(lambda x: x * 3e-310, box, method="interval").upper > 0.029).all()
assert ((box * 3e-310).upper > 0.029).all()
assert torch.get_num_threads() == 2
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
