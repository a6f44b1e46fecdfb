import pytest
import torch

from torchnodev.arithmetic.linear import Convolution, Dense, Diagonal, Sparse
from torchnodev.arithmetic.rounding import Ball


def random(*shape):
    return torch.randn(shape, dtype=torch.float64)


MAPS = {
    "dense": lambda: Dense(random(3, 4), 2),
    "diagonal": lambda: Diagonal(random(5)),
    "sparse": lambda: Sparse(random(9), torch.randint(4, (9,)), torch.randint(6, (9,)), 4, 6),
    "strided": lambda: Convolution(
        random(4, 1, 3, 2), (1, 2, 8, 7), (1, 4, 3, 3), (2, 2), (1, 0), (2, 1), 2
    ),
    "transposed": lambda: Convolution(
        random(2, 3, 3), (2, 2, 4), (2, 3, 8), (2,), (1,), (1,), 1, True
    ),
}


@pytest.mark.parametrize("name", MAPS)
def test_transposes_and_fan_in_agree_with_the_matrix(name):
    linear = MAPS[name]()
    outputs, inputs = linear.shape
    matrix = linear(torch.eye(inputs, dtype=torch.float64)).T
    assert torch.allclose(linear.transposed()(torch.eye(outputs, dtype=torch.float64)), matrix)
    assert (matrix != 0).sum(1).max() <= linear.fan_in
    assert (matrix != 0).sum(0).max() <= linear.transposed().fan_in


@pytest.mark.parametrize("name", MAPS)
def test_enclosures_contain_corners(name):
    linear = MAPS[name]()
    ball = Ball(random(1, linear.shape[1]), random(1, linear.shape[1]).abs())
    lower, upper = linear.enclose(ball).box()
    images = linear(ball.centre + ball.radius * random(500, linear.shape[1]).sign())
    assert ((lower <= images) & (images <= upper)).all()
