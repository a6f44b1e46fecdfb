from dataclasses import replace

import pytest
import torch
from torchdiffeq import odeint

from tests.hand_graphs import SQUARE, chain, flow, tensor
from torchnodev.graph.simulation.trajectories import trajectories


def test_consecutive_solves_share_one_clock():
    graph = chain(1, (chain(1, ("power", 2.0)), 1.0), (chain(1, ([[-1]], 0)), 2.0))
    times, (states,) = trajectories(graph, tensor([[0.5]]), 1e-9)
    assert len(times) > 100 and (times[0], times[-1]) == (0, 3) and (times.diff() >= 0).all()
    torch.testing.assert_close(states[:, 0], (1 / (2 - times)).where(times < 1, (1 - times).exp()))


def test_a_backward_solve_counts_down_and_no_solve_has_no_trajectory():
    solve = replace(SQUARE.solves[0], times=(-1.0, 0.0), backwards=True)
    times, _ = trajectories(replace(SQUARE, solves=(solve,)), tensor([[0.5]]), 1e-6)
    assert (times[0], times[-1]) == (1, 0)
    assert trajectories(chain(1, "tanh"), tensor([[0.5]]), 1e-6) is None


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-11])
def test_paths_match_torchdiffeq_between_steps_too(tolerance):
    inner, outer = tensor(torch.randn(8, 3)), tensor(torch.randn(3, 8))
    points = tensor(torch.randn(5, 3))
    times, states = trajectories(flow(3, (inner, 0), "tanh", (outer, 0)), points, tolerance)
    truth = odeint(
        lambda t, x: (x @ inner.T).tanh() @ outer.T, points, times, rtol=1e-13, atol=1e-14
    )
    assert (states - truth.transpose(0, 1)).abs().max() < 300 * tolerance
