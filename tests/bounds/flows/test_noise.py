"""The noise that is multiplied out from a flow's end, against exact fractions."""

import numpy as np
import torch

from tests.arithmetic.rationals import exactly
from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.rounding import outward
from torchnodev.bounds.flows.relaxed import noise
from torchnodev.bounds.flows.relaxed.noise import Added, Noise
from torchnodev.bounds.flows.relaxed.state import State

SIZE = 3


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64)


class History:
    """A `Noise`, and beside it each cell's generators in exact arithmetic."""

    def __init__(self, cells):
        self.exact = {}
        self.noise = Noise(torch.arange(cells), self._state(range(cells)))

    def _state(self, cells):
        kept, other = draw(len(cells), 2, SIZE), draw(len(cells), 1, SIZE)
        self.exact |= zip(cells, exactly(torch.cat([kept, other], 1)), strict=True)
        shape = ellipsoid.around(other, torch.ones(1, SIZE, dtype=torch.float64))
        return State(0 * other, other[:, :0], other[:, :0], kept, shape)

    def restart(self, cells):
        self.noise.restart(torch.tensor(cells), self._state(cells))

    def add(self, cells, transition=None, size=1.0):
        transition = draw(len(cells), SIZE, SIZE) if transition is None else transition
        generators = size * draw(len(cells), 2, SIZE)
        hull = outward(torch.tensor(np.array([[self.hull(cell)] for cell in cells], dtype=float)))
        self.noise.windows.append(Added(torch.tensor(cells), transition, generators, hull))
        for cell, matrix, fresh in zip(
            cells, exactly(transition), exactly(generators), strict=True
        ):
            self.exact[cell] = np.concatenate([self.exact[cell] @ matrix, fresh])

    def hull(self, cell):
        return abs(self.exact[cell]).sum(0)

    def is_enclosed(self):
        columns = exactly(torch.cat([torch.eye(SIZE), draw(SIZE, 6)], 1))
        return all(
            (abs(self.exact[cell] @ columns).sum(0) <= abs(found @ columns).sum(0)).all()
            for cell, found in enumerate(exactly(self.noise.generators()))
        )


def cancelling():
    """Two windows whose transitions have a product of nearly zero."""
    history, (left, right, other) = History(1), draw(3, 1, 1, SIZE)
    history.add([0], left.mT @ right, size=0.0)
    history.add([0], torch.linalg.cross(right, other).mT @ left, size=0.0)
    return history


def test_each_cell_gets_the_noise_of_its_own_windows():
    history = History(3)
    for cells in [0, 1, 2], [2], [0, 2], [1], [0, 1, 2]:
        history.add(cells)
        assert history.is_enclosed()


def test_a_restart_forgets_the_windows_of_its_cells_alone():
    history = History(3)
    history.add([0, 1, 2], size=1e6)
    history.add([1])
    before = history.noise.generators().abs().sum(1)
    history.restart([1, 2])
    history.add([2])
    after = history.noise.generators().abs().sum(1)
    assert history.is_enclosed()
    assert after[0].allclose(before[0]) and (after[1:] < 1e3).all()


def test_the_rounding_of_the_products_is_enclosed_and_is_needed(monkeypatch):
    histories = [cancelling() for _ in range(10)]
    assert all(history.is_enclosed() for history in histories)
    monkeypatch.setattr(noise, "matmul_error", lambda sizes, matrix: 0 * sizes)
    assert not all(history.is_enclosed() for history in histories)
