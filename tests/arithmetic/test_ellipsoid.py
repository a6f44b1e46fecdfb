"""Ellipsoids against exact fractions. Flat ones show a missing rounding term."""

import numpy as np
import pytest
import torch

from tests.arithmetic.rationals import exactly
from torchnodev.arithmetic import ellipsoid

SIZE = 3


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64)


def metric():
    return draw(1, SIZE).mul(3).exp()


def round_generators(count):
    generators = draw(count, SIZE) * metric()
    return ellipsoid.around(generators, metric()), exactly(generators)


def image(count):
    (shape, generators), matrix = round_generators(count), draw(SIZE, SIZE)
    return ellipsoid.image(shape, matrix), generators @ exactly(matrix)


def cancelling_image(count):
    """The matrix takes the first generator nearly to zero."""
    shape, generators = round_generators(count)
    matrix = normals(generators[0])
    return ellipsoid.image(shape, matrix), generators @ exactly(matrix)


def total(count):
    shape, generators = round_generators(count)
    other = torch.tensor(generators.astype(float)) * 0.37
    both = ellipsoid.total([shape, ellipsoid.around(other, metric())], metric())
    return both, np.concatenate([generators, exactly(other)])


def normals(generator):
    rows = torch.tensor(generator.astype(float)).expand(SIZE, -1)
    return torch.linalg.cross(rows, draw(SIZE, SIZE)).T


def is_enclosed(shape, generators):
    """In random directions, along the axes, and across the first generator."""
    columns = torch.cat([torch.eye(SIZE), draw(SIZE, 4), normals(generators[0])], 1)
    reached, directions = abs(generators @ exactly(columns)).sum(0), exactly(columns)
    squares = (exactly(shape) @ directions * directions).sum(0)
    radii, hull = ellipsoid.radii(shape, columns)[0], ellipsoid.hull(shape)[0]
    return (
        (reached**2 <= squares).all()
        and bool(radii.isfinite().all())
        and (reached <= exactly(radii)).all()
        and (reached[:SIZE] <= exactly(hull)).all()
    )


OPERATIONS = [round_generators, image, cancelling_image, total]


@pytest.mark.parametrize("count", [1, 2, 12])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_the_generators_lie_in_the_ellipsoid(operation, count):
    assert all(is_enclosed(*operation(count)) for _ in range(15))


@pytest.mark.parametrize("operation", OPERATIONS)
def test_generators_escape_without_the_room_for_rounding(operation, monkeypatch):
    monkeypatch.setattr(ellipsoid, "gamma", lambda roundings: 0.0)
    assert not all(is_enclosed(*operation(1)) for _ in range(15))


def test_a_rotation_does_not_widen_it():
    shape = start = ellipsoid.around(torch.eye(2).double(), torch.ones(1, 2).double())
    turn = torch.tensor([[0.6, 0.8], [-0.8, 0.6]], dtype=torch.float64)
    for _ in range(100):
        shape = ellipsoid.image(shape, turn)
    torch.testing.assert_close(shape, start)


def test_no_generators_and_zero_generators_give_a_point():
    for count in 0, 3:
        shape = ellipsoid.around(torch.zeros(count, SIZE, dtype=torch.float64), metric())
        assert (ellipsoid.hull(ellipsoid.total([shape, shape], metric())) < 1e-60).all()
