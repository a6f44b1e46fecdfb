"""Loops of many periods: noise that contracts, and cells that are given up early."""

import torch

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import Deadline
from torchnodev.graph.tracer import trace

GAINS = torch.tensor([[12.0], [3.0]], dtype=torch.float64)


def balance(steps, twin=0.0):
    """An upright pendulum, which falls where its controller saturates.

    Twin units cancel in the model, while their noise adds up.
    """

    def plant(t, x, u):
        return torch.stack([x[..., 1], 9 * x[..., 0].sin() + u[..., 0]], -1)

    def controller(x):
        error = x @ GAINS
        return twin * error.tanh() - (4 + twin) * error.tanh()

    return nv.ClosedLoop(plant, controller, 0.04, steps)


def ends(loop, box, count=200):
    torch.manual_seed(0)
    shares = (3 * torch.rand(count, 2, dtype=torch.float64) - 1).clamp(0, 1)
    return loop(box.lower + shares * (box.upper - box.lower))


def test_the_enclosure_contracts_with_the_loop():
    loop, box = balance(100), nv.Interval.around(torch.zeros(1, 2).double(), 0.1)
    with torch.no_grad():
        bounds, real = nv.Bounded(loop, "zonotope")(box), ends(loop, box)
    assert (bounds.lower <= real + 1e-9).all() and (real - 1e-9 <= bounds.upper).all()
    assert bounds.radius.max() < 1e-4


def test_a_runaway_cell_has_no_bound_and_changes_no_other():
    centres = torch.tensor([[0.0, 0.0], [0.0, 0.0], [0.1, -0.1]], dtype=torch.float64)
    radii = torch.tensor([[0.02], [0.3], [0.01]], dtype=torch.float64)
    cells = Box(centres - radii, centres + radii)
    method = ZonotopeMethod(trace(balance(40, twin=20), cells.take(slice(1))), centres)
    with torch.no_grad():
        whole, early = (method.bound(cells, Deadline(60), gives_up=flag) for flag in (False, True))
    assert early.box.is_finite().tolist() == [True, False, True]
    assert (early.linear.blame[1] > 0).all()
    for own, other in zip(early.box, whole.box, strict=True):
        torch.testing.assert_close(own[::2], other[::2], rtol=1e-6, atol=1e-12)


def test_cells_that_are_given_up_are_split_and_never_count_as_proved():
    box = nv.Interval([-0.2, -0.1], [0.2, 0.1])
    proved = nv.verify(balance(20, twin=20), box, nv.Always(nv.Inside([-0.44, -1.5], [0.44, 1.5])))
    assert proved.verdict == "SAFE" and proved.stats.reach_calls > 1
    volume = (proved.cells.upper - proved.cells.lower).prod(1).sum()
    torch.testing.assert_close(volume, (box.upper - box.lower).prod())
    falling = nv.Interval([-0.1, -0.1], [0.6, 0.1])
    assert nv.verify(balance(20), falling, nv.Always(nv.Inside(-1.2, 1.2))).verdict == "FALSIFIED"
