"""`on_columns` of each map, and the generators of a box's image, against the map's plain call."""

import random

import pytest
import torch

from tests.arithmetic.rationals import exactly
from torchnodev.arithmetic.linear import Convolution, Dense, Diagonal, Sparse
from torchnodev.bounds.affine import box_generators


def whole(*shape):
    """Small whole numbers, so that no order of summation rounds."""
    return torch.randint(-9, 10, shape).double()


def dense(rng):
    return Dense(whole(rng.randint(1, 4), rng.randint(1, 4)), rng.choice([1, 1, 3]))


def diagonal(rng):
    return Diagonal(whole(rng.randint(1, 4)))


def sparse(rng):
    """Some rows are empty, and some pairs are listed twice."""
    outputs, inputs, count = rng.randint(1, 6), rng.randint(1, 6), rng.choice([0, 1, 4, 20])
    rows, columns = torch.randint(outputs, (count,)), torch.randint(inputs, (count,))
    return Sparse(whole(count), rows, columns, outputs, inputs)


def convolution(rng):
    axes, groups, is_transposed = rng.randint(1, 3), rng.choice([1, 1, 1, 2]), rng.random() < 0.3

    def each(least, most):
        return tuple(rng.randint(least, most) for _ in range(axes))

    kernel, stride, padding, dilation = each(1, 3), each(1, 3), each(0, 3), each(1, 3)
    extra = [
        rng.randrange(max(pair)) * is_transposed for pair in zip(stride, dilation, strict=True)
    ]
    weight = whole(groups * rng.randint(1, 2), rng.randint(1, 2), *kernel)
    channels = len(weight) if is_transposed else groups * weight.shape[1]
    shape = (rng.choice([1, 1, 1, 2]), channels, *each(1, 6))
    geometry = stride, padding, dilation
    try:
        image = torch.convolution(
            whole(*shape), weight, None, *geometry, is_transposed, extra, groups
        )
    except RuntimeError:  # The kernel or the padding does not fit.
        return convolution(rng)
    if not image.numel():
        return convolution(rng)
    return Convolution(weight, shape, tuple(image.shape), *geometry, groups, is_transposed)


@pytest.mark.parametrize(
    ("draw", "count"), [(dense, 30), (diagonal, 5), (sparse, 30), (convolution, 200)]
)
def test_columns_are_mapped_as_rows_are(draw, count):
    rng = random.Random(0)
    for _ in range(count):
        first = draw(rng)
        for linear in first, first.transposed():
            rows = whole(rng.choice([1, 2, 5]), linear.shape[1])
            for columns in rows.T, rows.T.contiguous():
                assert torch.equal(linear.on_columns(columns), linear(rows).T), linear
            assert linear.on_columns(rows.T[:, :0]).shape == (linear.shape[0], 0)


@pytest.mark.parametrize("draw", [dense, convolution])
def test_the_generators_of_a_box_are_within_their_error_of_the_exact_ones(draw):
    rng = random.Random(0)
    maps = [linear for _ in range(20) if max((linear := draw(rng)).shape) < 100]
    for linear in [*maps, Dense(whole(2, 130))]:
        radii = torch.rand(2, linear.shape[1], dtype=torch.float64)
        matrix = exactly(linear(torch.eye(linear.shape[1], dtype=torch.float64)))
        generators, error = box_generators(linear, radii)
        missed = abs(exactly(generators) - exactly(radii)[:, :, None] * matrix).sum(1)
        assert (missed <= exactly(error)).all()
        assert (error < 1e-10).all()
    assert missed.any()
