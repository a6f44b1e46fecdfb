"""The hold on torchdiffeq's solvers: whom it affects, and which solves it refuses."""

import queue
import threading

import pytest
import torch
from torchdiffeq import odeint, odeint_dense
from torchdiffeq._impl.odeint import SOLVERS

import torchnodev as nv
from tests.graph.solving import BOX, POINT, Field, times
from torchnodev.graph.tracer import trace


def test_other_threads_solve_as_usual_and_the_table_is_restored():
    before, results = dict(SOLVERS), queue.SimpleQueue()

    def solve():
        results.put(odeint(lambda t, y: -y, times(1), times(0, 1))[-1].item())

    def model(x):
        thread = threading.Thread(target=solve)
        thread.start()
        thread.join()
        raise KeyError("broken")

    with pytest.raises(ValueError, match="broken"):
        trace(model, BOX)
    assert [results.get() for _ in range(results.qsize())] == [pytest.approx(0.36787944)]
    assert before == SOLVERS


def test_a_solver_that_must_accept_long_steps_is_refused():
    model = nv.ODEBlock(lambda t, x: -8 * x, method="dopri5", options={"min_step": 1.0})
    with pytest.raises(nv.UnsupportedModelError, match="min_step"):
        nv.reach(model, nv.Interval([0.9], [1.0]))


def test_a_dense_solve_is_refused_by_name():
    def model(x):
        return odeint_dense(lambda t, y: -y, x, *times(0, 1))(times(0.5)[0])

    with pytest.raises(nv.UnsupportedModelError, match=r"odeint_dense returns .* Use odeint"):
        trace(model, BOX)
    assert model(POINT)[0, 0].item() == pytest.approx(0.9 * 0.60653066)


class OneStep:
    valid_callbacks = staticmethod(set)

    def __init__(self, func, y0, **options):
        self.func, self.y0 = func, y0

    def integrate(self, t):
        return torch.stack([self.y0, self.y0 + self.func(t[0], self.y0)])


@pytest.mark.parametrize("bases", [(), (SOLVERS["euler"],), (SOLVERS["dopri5"],)])
def test_a_solver_with_a_loop_of_its_own_is_refused(bases, monkeypatch):
    monkeypatch.setitem(SOLVERS, "mine", type("Mine", (OneStep, *bases), {}))
    with pytest.raises(nv.UnsupportedModelError, match="solver mine"):
        trace(lambda x: odeint(lambda t, y: -y, x, times(0, 1), method="mine"), BOX)


def test_a_grid_that_turns_back_is_refused():
    options = {"method": "euler", "options": {"grid_constructor": lambda *_: times(0, 2, 1)}}
    with pytest.raises(nv.UnsupportedModelError, match="turn back"):
        trace(lambda x: odeint(lambda t, y: y, x, times(0, 1), **options), BOX)


def test_a_callback_that_changes_the_state_is_refused():
    field = Field()
    field.callback_step = lambda t, y, step: y.clamp_(max=0.3)
    with pytest.raises(nv.UnsupportedModelError, match="callback_step changes"):
        trace(lambda x: odeint(field, x, times(0, 1, 2), method="euler"), BOX)
