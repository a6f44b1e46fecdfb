"""What it means for a model to work, or to be refused."""

import re
from functools import partial

import pytest
import torch

import torchnodev as nv

BOX = nv.Interval.around(torch.tensor([[0.6, -0.4]]), 0.02)


def sampled_outputs(model, box, dtype=torch.float32, count=12):
    shares = torch.rand(count, *box.lower.shape, dtype=torch.float64)
    shares[2:] = shares[2:].round()
    shares[0], shares[-1] = 1 - shares[-2], 1 - shares[-3]
    with torch.no_grad():
        points = (box.lower + shares * (box.upper - box.lower)).to(dtype)
        return torch.stack([model(point.clone()) for point in points]).double()


def assert_works(model, box, semantics=None, *, looseness=4, tolerance=2e-5, reference=None):
    """The bound holds the model's outputs, is of their width, and decides properties rightly."""
    bound = nv.reach(model, box)
    outputs = sampled_outputs(reference or model, box)
    assert bound.lower.shape == outputs.shape[1:]
    assert (bound.lower - tolerance <= outputs).all()
    assert (outputs <= bound.upper + tolerance).all()
    spread = outputs.amax(0) - outputs.amin(0)
    assert bound.mean_width() <= looseness * spread.mean() + 1e-3

    margin = spread.max() + 0.01
    lower, upper = bound.lower - margin, bound.upper + margin
    result = nv.verify(model, box, nv.Inside(lower, upper), max_iterations=8)
    assert (result.verdict, result.guarantee) == ("SAFE", "proved")
    assert semantics is None or result.semantics == semantics
    assert nv.verify(model, box, nv.Avoid(lower, upper), max_iterations=8).verdict == "FALSIFIED"


def assert_refused(model, box, cause, line):
    """Even a property that holds of any output gets no verdict."""
    for call in (nv.reach, partial(nv.verify, property=nv.Inside(-1e9, 1e9))):
        with pytest.raises(nv.UnsupportedModelError, match=cause) as refusal:
            call(model, box)
        *_, place, code = str(refusal.value).splitlines()
        assert re.match(r'  File ".*test_\w+\.py", line \d+', place)
        assert line in code
