"""A graph in which no value is left to read once its solve is done."""

import pytest
import torch

import torchnodev as nv


@pytest.mark.parametrize("method", ["auto", "interval", "zonotope"])
def test_a_constant_output_beside_a_solve(method):
    block, box = nv.ODEBlock(lambda y: -y.sin()), nv.Interval([0.1, 0.2], [0.5, 0.6])

    def model(x):
        return torch.full_like(block(x), 3.0)

    for limit, verdict in (1.0, "SAFE"), (0.55, "FALSIFIED"):
        claim = nv.Inside(2, 4) & nv.Always(nv.Inside(upper=limit))
        assert nv.verify(model, box, claim, method=method).verdict == verdict
