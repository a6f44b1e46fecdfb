"""How every method bounds the margins of a label."""

import pytest
import torch

import torchnodev as nv
from torchnodev.bounds.table import METHODS


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("last", [torch.softmax, torch.log_softmax])
def test_a_label_is_read_before_the_softmax(last, method):
    def model(x):
        return last(x * 1000, -1)

    box = nv.Interval([1.0, -5.0, 0.0], [5.0, 0.999, 0.5])
    result = nv.verify(model, box, nv.Label(0), method=method)
    assert (result.verdict, result.stats.reach_calls) == ("SAFE", 1)
    assert nv.verify(model, box, nv.Label(1), method=method).verdict == "FALSIFIED"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "model",
    [lambda x: x, lambda x: (x - 9).relu(), lambda x: x[[0, 0]].softmax(0)],
    ids=["at a corner", "of constants", "everywhere"],
)
def test_a_tie_is_never_safe(model, method):
    box = nv.Interval([1.0, 0.0], [2.0, 1.0])
    result = nv.verify(model, box, nv.Label(0), method=method, max_iterations=3)
    assert result.verdict != "SAFE"  # A tie within rounding need not count as a counterexample.
