import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import torchnodev as nv
from tests.sampling import contains, points
from torchnodev.bounds.boxed.method import BoxLpMethod
from torchnodev.bounds.method import Goal
from torchnodev.deadline import NEVER, Deadline, OutOfTime
from torchnodev.graph.samples import trace_samples

METHODS = ["box-fast", "box-lp"]
BOX = nv.Interval.around(torch.zeros(3, dtype=torch.float64), 1.0)


def network(activation=nn.ReLU):
    layers = nn.Linear(3, 12), activation(), nn.Linear(12, 4), activation()
    return nn.Sequential(*layers, nv.LinearODEBlock(4), nn.Linear(4, 2)).double()


def kink(x):
    """relu(x) − x/2 on [−1, 2]. Its least value, 0, needs the slope 1/2 below the ReLU."""
    return x.relu() - x / 2


def test_the_program_reaches_the_triangle_s_optimum():
    box = nv.Interval([-1.0], [2.0])
    assert nv.reach(kink, box, method="box-fast").lower.item() == pytest.approx(-0.5)
    assert -1e-10 < nv.reach(kink, box, method="box-lp").lower.item() <= 0


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, nn.SiLU])
def test_programs_are_sound_and_no_looser(activation):
    model = network(activation)
    fast, lp = (nv.reach(model, BOX, method=method) for method in METHODS)
    assert contains(lp, model(points(BOX, 2000)), 1e-12)
    assert (fast.lower <= lp.lower + 1e-12).all() and (lp.upper <= fast.upper + 1e-12).all()
    assert activation is not nn.ReLU or lp.radius.sum() < 0.99 * fast.radius.sum()


@pytest.mark.parametrize("rank", [None, 2])
def test_one_box_enters_the_block_and_the_tightest_leaves(rank):
    first, block, last = nn.Linear(3, 40), nv.LinearODEBlock(40, rank), nn.Linear(40, 2)
    model = nn.Sequential(first, block, last).double()
    matrix = block(torch.eye(40, dtype=torch.float64)).T  # The biases start at zero.
    radius = last.weight.abs() @ matrix.abs() @ first.weight.abs() @ BOX.radius
    torch.testing.assert_close(nv.reach(model, BOX, method="box-fast").radius, radius)


def test_a_wrong_solver_cannot_make_a_wrong_bound(monkeypatch):
    solve, generator = scipy.optimize.linprog, np.random.default_rng(0)

    def sloppy(*arguments, **options):
        solution = solve(*arguments, **options)
        solution.fun += 100
        for part in solution.ineqlin, solution.eqlin:
            part.marginals = part.marginals + generator.normal(0, 0.01, part.marginals.shape)
        return solution

    monkeypatch.setattr(scipy.optimize, "linprog", sloppy)
    for lower in np.linspace(-1, -0.1, 10):
        assert nv.reach(kink, nv.Interval([lower], [2.0]), method="box-lp").lower.item() <= 0


def test_programs_run_only_for_undecided_cells_and_in_time(monkeypatch):
    calls, solve = [], scipy.optimize.linprog
    monkeypatch.setattr(
        scipy.optimize, "linprog", lambda *a, **k: calls.append(1) or solve(*a, **k)
    )
    samples = trace_samples(kink, nv.Interval([-1.0], [2.0]).box())
    method = BoxLpMethod(samples.graph, samples.cells.lower)
    for room, expected in (1.0, 0), (0.1, 1):
        goal = Goal(1, lambda values, room=room: values[:, 0] + room)
        assert goal.combine(method.bound_for_goal(samples.cells, goal, NEVER).box.lower) > 0
        assert len(calls) == expected
    with pytest.raises(OutOfTime):
        method.bound(samples.cells, Deadline(0))


@pytest.mark.parametrize("method", METHODS)
def test_no_bound_where_the_model_is_undefined(method):
    enclosure = nv.reach(lambda x: (x.log() + x.relu()).sum(), BOX, method=method)
    assert enclosure.lower.item() == -torch.inf
