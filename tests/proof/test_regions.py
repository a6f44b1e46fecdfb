from fractions import Fraction

import pytest
import torch

import torchnodev as nv
from torchnodev.proof.regions import Perturbation


def test_the_ball_is_rounded_outwards_for_proofs_and_inwards_for_counterexamples():
    centre = torch.rand(1, 50, dtype=torch.float64) + 1
    perturbation = Perturbation(0.1, None, None, centre.shape[1:], centre.device)
    ball = perturbation.ball(centre)
    for middle, lower, upper in torch.cat([centre, *ball]).T.tolist():
        assert lower <= Fraction(middle) - Fraction(0.1) < Fraction(middle) + Fraction(0.1) <= upper
    for dtype in (torch.float64, torch.float32):
        inside = perturbation.nearest(centre[0], ball.upper[0].to(dtype))
        for middle, value in zip(centre[0].tolist(), inside.tolist(), strict=True):
            assert 0.0999 < Fraction(value) - Fraction(middle) <= 0.1


def test_a_ball_takes_both_spellings_of_centre():
    assert nv.NormBall(center=[1.0, 2.0], radius=0.5).centre.tolist() == [1, 2]
    for arguments in {"radius": 1}, {"center": [1.0]}, {"centre": [1], "center": [1], "radius": 1}:
        with pytest.raises(nv.SpecificationError, match="one centre"):
            nv.NormBall(**arguments)
