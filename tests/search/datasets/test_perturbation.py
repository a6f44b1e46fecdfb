from fractions import Fraction

import torch

import torchnodev as nv
from tests.search.datasets.linear import truth
from torchnodev.proof.regions import Perturbation


def test_mask_and_clip(case):
    model, images, labels = case
    mask = torch.tensor([[True, False], [False, False]])
    clip = torch.tensor([0, -1.0]).view(2, 1, 1), torch.tensor([1, 2.0]).view(2, 1, 1)
    for given, meant in [(([0, -1], [1, 2]), clip), (None, (-9, 9))]:
        report = nv.evaluate(model, (images, labels), 0.3, mask=mask, clip=given)
        assert report.verdicts == truth(*case, 0.3 * mask, meant)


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
