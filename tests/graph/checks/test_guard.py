import copy
import sys
import threading
import warnings
from dataclasses import replace

import pytest
import torch
import torchdiffeq._impl.solvers
import torchode
from torch import nn
from torchdiffeq import odeint, odeint_adjoint
from torchdyn.numerics import odeint as torchdyn_odeint

import torchnodev as nv
from torchnodev.graph.checks import guard_run
from torchnodev.graph.checks.guard import guard, judge
from torchnodev.graph.nodes import Flow
from torchnodev.graph.tracer import trace

BOX = nv.Interval([[0.8, -0.3]], [[1.2, 0.1]])
CELL = BOX.box()
WIDE = nv.Inside(-50, 50)
DIFFERS = r"is -?\d\S* in the model and -?\d\S* in its graph"


def by_torchdiffeq(field, x, end, tolerance, **options):
    return odeint(field, x, x.new_tensor([0, end]), rtol=tolerance, atol=tolerance, **options)[-1]


def by_scipy(field, x, end, tolerance):
    return by_torchdiffeq(field, x, end, tolerance, method="scipy_solver")


def by_adjoint(field, x, end, tolerance):
    times = x.new_tensor([0, end / 3, end])
    return odeint_adjoint(field, x, times, rtol=tolerance, atol=tolerance, adjoint_params=())[-1]


def by_torchdyn(field, x, end, tolerance):
    return torchdyn_odeint(field, x, x.new_tensor([0, end]), "dopri5", tolerance, tolerance)[1][-1]


def by_torchode(field, x, end, tolerance):
    term = torchode.ODETerm(lambda t, y: field(t[:, None], y))
    controller = torchode.IntegralController(tolerance, tolerance, term=term)
    problem = torchode.InitialValueProblem(x, t_eval=x.new_tensor([[0, end]]))
    return torchode.AutoDiffAdjoint(torchode.Tsit5(term), controller).solve(problem).ys[:, -1]


SOLVERS = [by_torchdiffeq, by_scipy, by_adjoint, by_torchdyn, by_torchode]


def swirl(solve=by_torchdiffeq, tolerance=1e-6, gain=1.0, end=1.5, dtype=torch.float64):
    """Its field reads the time and a held value."""

    def model(x):
        x = x.to(dtype)
        held = x.sin()
        return solve(lambda t, y: gain * y.flip(1).tanh() - t * y + held, x, end, tolerance) * 2

    return model


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize(("tolerance", "end"), [(1e-6, 1.5), (0.1, -1.5)])
def test_a_field_that_is_slightly_off_is_seen_at_any_tolerance(solve, tolerance, end):
    model = swirl(solve, tolerance, end=end)
    graph = trace(model, CELL)
    assert not guard(model, graph, CELL).warnings
    gain = 1 + (1e-4 if solve is by_torchdyn else 1e-9)  # torchdyn's steps are in float32.
    with pytest.raises(nv.UnsupportedModelError, match=f"the field of solve 1 {DIFFERS}"):
        guard(swirl(solve, tolerance, gain, end), graph, CELL)


def test_float32_inside_a_float64_model_gets_its_own_allowance_and_no_more():
    model = swirl(dtype=torch.float32)
    graph = trace(model, CELL)
    assert graph.dtype == torch.float64 and not guard(model, graph, CELL).warnings
    with pytest.raises(nv.UnsupportedModelError, match=DIFFERS):
        guard(swirl(gain=1.0003, dtype=torch.float32), graph, CELL)


def test_the_allowance_stays_small_in_a_deep_graph():
    turn = torch.tensor([[0.6, 0.8], [-0.8, 0.6]])

    def deep(x, shift=0.0):
        for _ in range(300):
            x = x @ turn
        return x + shift

    graph = trace(deep, CELL)
    assert not guard(deep, graph, CELL).warnings
    with pytest.raises(nv.UnsupportedModelError, match="the output"):
        guard(lambda x: deep(x, 0.005), graph, CELL)


def test_a_term_that_float32_loses_is_rounding():
    def model(x):
        return 1 / (((x.float() + 1e8) - 1e8).square() + 0.01)

    assert not guard(model, trace(model, CELL), CELL).warnings


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_wrong_horizon_is_seen_through_a_loose_solver(solve):
    graph = trace(swirl(solve, 1e-2, end=1.6), CELL)
    with pytest.raises(nv.UnsupportedModelError, match=f"tightened to .*{DIFFERS}"):
        guard(swirl(solve, 1e-2, end=1.5), graph, CELL)


def test_a_flow_that_is_shorter_than_its_solve_is_seen():
    graph = trace(swirl(), CELL)
    nodes = [replace(n, end=n.end - 1e-3) if isinstance(n, Flow) else n for n in graph.nodes]
    with pytest.raises(nv.UnsupportedModelError, match=DIFFERS):
        guard(swirl(), replace(graph, nodes=tuple(nodes)), CELL)


@pytest.mark.parametrize("tolerance", [1e-7, 1e-2])
def test_a_closed_form_is_not_taken_for_the_solve_beside_it(tolerance):
    closed = nv.LinearODEBlock(2)
    solved = nv.ODEBlock(nn.Sequential(nn.Linear(2, 2), nn.Tanh()), rtol=tolerance, atol=tolerance)
    for model in nn.Sequential(closed, solved), lambda x: closed(x) + solved(x):
        assert not guard(model, trace(model, CELL), CELL, always=True).warnings


def test_solves_count_even_if_the_output_ignores_them():
    def model(shift=0.0, end=1.0):
        return lambda x: x + 0 * by_torchdiffeq(lambda t, y: -y, x + shift, end, 1e-6)

    graph = trace(model(), CELL)
    with pytest.raises(nv.UnsupportedModelError, match=f"the start of solve 1 {DIFFERS}"):
        guard(model(shift=1e-6), graph, CELL)
    with pytest.raises(nv.UnsupportedModelError, match="runs a solve whose times"):
        guard(model(end=2.0), graph, CELL, always=True)


def test_a_solver_that_leaves_the_flow_at_any_tolerance_is_refused(monkeypatch):
    solver = torchdiffeq._impl.solvers.AdaptiveStepsizeODESolver
    integrate = solver.integrate
    monkeypatch.setattr(solver, "integrate", lambda self, times: integrate(self, times * 1.1))
    box = nv.Interval.around(BOX.centre, 1e-4)
    for call in (lambda: nv.reach(swirl(), box), lambda: nv.verify(swirl(), box, WIDE)):
        with pytest.raises(nv.UnsupportedModelError, match=f"tightened to .*{DIFFERS}"):
            call()
    assert nv.reach(swirl(), box, check=False).radius.max() < 1e-2


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_loose_solver_that_leaves_the_enclosure_is_not(solve, dtype):
    turn = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=dtype)
    box = nv.Interval.around(BOX.centre, 1e-7)

    def model(x):
        return solve(lambda t, y: y @ turn, x, 20.0, 0.01)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model could not be checked")
        found = nv.reach(model, box)
    assert (model(box.centre.to(dtype)) - found.centre).abs().max() > 100 * found.radius.max()


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_stiff_field_is_called_a_bounded_number_of_times(monkeypatch, solve):
    monkeypatch.setattr(guard_run, "CALLS_PER_SOLVE", 20)
    calls = []
    # The model is restored afterwards, and with it any list that it holds.
    monkeypatch.setattr(torch, "count_call", lambda: calls.append(None), raising=False)

    def field(t, y):
        torch.count_call()
        return -1e6 * y

    def model(x):
        return solve(field, x, 1.0, 1e-6)

    graph = trace(model, CELL)
    calls.clear()
    (warning,) = guard(model, graph, CELL).warnings
    assert "50,000 calls" in warning and 19 <= len(calls) <= 24


def test_a_long_solve_that_gets_on_is_followed_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(guard_run, "CALLS_PER_SOLVE", 20)
    model = swirl(end=5.0)
    graph = trace(model, CELL)
    assert not guard(model, graph, CELL).warnings
    monkeypatch.setattr(guard_run, "MOST_CALLS", 15)
    assert "15 calls" in guard(model, graph, CELL).warnings[0]


def test_a_guard_that_could_not_run_is_a_warning_beside_the_proof():
    model = nv.ODEBlock(lambda y: -y, 50.0, options={"max_num_steps": 2})
    result = nv.verify(model, BOX, WIDE)
    assert result.verdict == "SAFE" and "max_num_steps" in result.warnings[-1]
    with pytest.warns(UserWarning, match="could not be checked"):
        nv.reach(model, BOX)


def test_an_exploding_field_is_a_warning():
    model = nv.ODEBlock(torch.square, 5.0)
    points, _, (warning,) = guard(model, trace(model, CELL), CELL)
    assert not len(points) and "could not be checked" in warning


def test_the_cells_of_an_unknown_are_guarded(monkeypatch):
    def steep(x, shift=0.0):
        return x * (1 - x) + shift

    real_run = guard_run.real_run
    monkeypatch.setattr(
        "torchnodev.graph.checks.guard.real_run",
        lambda model, *rest: real_run(lambda x: steep(x, 0.01), *rest),
    )
    with pytest.raises(nv.UnsupportedModelError, match=DIFFERS):
        nv.verify(steep, nv.Interval([0.0], [1.0]), nv.Inside(-1, 0.25001), max_iterations=3)


def test_the_model_and_the_libraries_are_left_as_found():
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout())
            self.register_buffer("calls", torch.zeros(()))
            self.count = 0

        def forward(self, y):
            self.calls += 1
            self.count += 1
            return self.net(y)

    def entries():
        solver = torchdiffeq._impl.solvers.AdaptiveStepsizeODESolver
        loop = sys.modules["torchdyn.numerics.odeint"]._adaptive_odeint
        return solver.integrate, loop, torchode.AutoDiffAdjoint.solve

    model = nv.ODEBlock(Counting())
    state, random_state, before = (
        copy.deepcopy(model.state_dict()),
        torch.get_rng_state(),
        entries(),
    )
    nv.reach(model, BOX)
    assert all(value.equal(state[name]) for name, value in model.state_dict().items())
    assert model.field.count == 0 and model.field.net[2].training
    assert torch.get_rng_state().equal(random_state) and entries() == before


def test_another_thread_s_solves_are_not_watched():
    def model(x):
        other = threading.Thread(target=swirl(), args=(CELL.lower,))
        other.start()
        other.join()
        return x

    assert not guard_run.real_run(model, CELL.lower, nv.deadline.NEVER).solves


@pytest.mark.parametrize("tolerance", [1e-7, 1e-3])
def test_given_outputs_are_judged_row_by_row(tolerance):
    model = swirl(tolerance=tolerance)
    graph = trace(model, CELL)
    points = torch.lerp(*CELL, torch.rand(20, 2, dtype=torch.float64))
    outputs = model(points)
    outputs[3] = torch.nan
    assert judge(model, graph, points, outputs) == []
    outputs[7, 1] += 1e4 * tolerance
    with pytest.raises(nv.UnsupportedModelError, match=rf"\[{points[7, 0]:.6g}, .*entry 1"):
        judge(model, graph, points, outputs)


def test_training_leaves_the_guard_out(monkeypatch):
    runs = []
    monkeypatch.setattr(guard_run, "_Watcher", lambda *arguments: runs.append(arguments))
    model = nv.ODEBlock(nn.Linear(2, 2))
    nv.Bounded(model)(BOX)
    nv.SafetyLoss(model, BOX, WIDE)()
    nv.reach(model, BOX, check=False)
    assert not runs


@pytest.mark.parametrize(
    "model", [torch.tanh, nv.ODEBlock(torch.sin, method="rk4"), nv.LinearODEBlock(2)]
)
def test_an_output_outside_its_bounds_is_judged_without_an_adaptive_solve(model):
    def shifted(x):
        return model(x) + 5

    graph, bounds = trace(model, CELL), nv.reach(model, BOX).box()
    points = BOX.centre.to(graph.dtype)
    assert judge(model, graph, points, model(points), bounds=bounds) == []
    with pytest.raises(nv.UnsupportedModelError, match=DIFFERS):
        judge(shifted, graph, points, shifted(points), bounds=bounds)
