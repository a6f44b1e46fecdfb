import mpmath
import pytest
import torch

from torchnodev.arithmetic import exponential as module
from torchnodev.arithmetic.exponential import Majorant, exponential
from torchnodev.arithmetic.rounding import Ball, exact


def system(scale, bias=1.0):
    matrix = torch.randn(4, 4, dtype=torch.float64) * scale
    matrix[:, 3] *= bias
    matrix[3] = 0
    return matrix


def contains(ball, matrix):
    with mpmath.workdps(80):
        truth = mpmath.expm(mpmath.matrix(matrix.tolist()))
        centre, radius = (part[0].tolist() for part in ball)
        return all(
            abs(truth[i, j] - centre[i][j]) <= radius[i][j] for i in range(3) for j in range(4)
        )


@pytest.mark.parametrize(("scale", "bias"), [(1e-9, 1), (0.3, 1), (3, 1), (20, 1), (1, 1e9)])
def test_it_contains_the_exact_exponential_tightly(scale, bias):
    matrix = system(scale, bias)
    ball = exponential(exact(matrix[None]), 3)
    assert contains(ball, matrix)
    assert ball.radius.max() < 1e-8 * ball.centre.abs().max()


def test_it_covers_uncertain_matrices():
    matrix = system(1.0)
    shift = system(1.0).sign() * 1e-3
    assert contains(exponential(Ball(matrix[None], shift.abs()[None] * 1.001), 3), matrix + shift)


def test_a_stiff_decay_has_a_tiny_radius():
    ball = exponential(exact(torch.tensor([[[-1e6, 0], [0, 0]]], dtype=torch.float64)), 1)
    assert ball.centre[0, 0, 0] == 0 and ball.radius.max() < 1e-100


def test_a_short_series_holds_only_with_its_remainder(monkeypatch):
    matrix = system(1.0)
    monkeypatch.setattr(module, "_DEGREE", 3)
    assert contains(exponential(exact(matrix[None]), 3), matrix)
    monkeypatch.setattr(Majorant, "taylor_error", lambda self, _: self.growth * 1e-14)
    assert not contains(exponential(exact(matrix[None]), 3), matrix)
