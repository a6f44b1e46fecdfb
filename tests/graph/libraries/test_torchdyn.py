import sys

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.layers import small_network
from tests.models.enclosure import BOX, assert_refused, assert_works
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.tracer import trace

core = pytest.importorskip("torchdyn.core")
layers = pytest.importorskip("torchdyn.nn")
numerics = pytest.importorskip("torchdyn.numerics")
interpolators = pytest.importorskip("torchdyn.numerics.interpolators")
pytestmark = pytest.mark.filterwarnings("ignore:Setting tolerances")
CORNERS = Box(BOX.lower, BOX.upper)
TIMES = torch.linspace(0, 1, 3)
TIGHT = {"rtol": 1e-6, "atol": 1e-6}


@pytest.mark.parametrize("times", [TIMES, TIMES.flip(0)], ids=["forwards", "backwards"])
@pytest.mark.parametrize(
    ("solver", "sensitivity", "semantics"),
    [
        ("tsit5", "autograd", "flow"),
        ("dopri5", "adjoint", "flow"),
        ("rk4", "autograd", "solver"),
        ("euler", "adjoint", "solver"),
    ],
)
def test_a_neural_ode(solver, sensitivity, semantics, times):
    field = nn.Sequential(layers.DepthCat(1), small_network(3))
    ode = core.NeuralODE(field, solver=solver, sensitivity=sensitivity, **TIGHT)
    assert_works(lambda x: ode(x, times)[1], BOX, semantics)


def test_data_control_and_augmentation_in_a_sequence():
    field = nn.Sequential(layers.DataControl(), nn.Linear(6, 3), nn.Tanh())
    ode = core.NeuralODE(field, return_t_eval=False, **TIGHT)
    assert_works(nn.Sequential(layers.Augmenter(1, 1), ode), BOX, "flow")


@pytest.mark.parametrize("solver", ["dopri5", "rk4"])
def test_always_sees_the_states_between_the_outputs(solver):
    def states(x, count):
        times = torch.linspace(0, 3, count)
        return numerics.odeint(lambda t, y: torch.cos(t) + 0 * y, x, times, solver)[1]

    def model(x):
        return states(x, 7 if solver == "rk4" else 2)[-1]

    peak = states(BOX.upper.float(), 7).max().item()
    assert model(BOX.upper.float()).max() < peak - 0.3
    assert nv.verify(model, BOX, nv.Always(nv.Inside(-1, peak + 0.05))).verdict == "SAFE"
    assert nv.verify(model, BOX, nv.Always(nv.Inside(-1, peak - 0.05))).verdict == "FALSIFIED"


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"solver": "ieuler"}, "branches"), ({"sensitivity": "interpolated_adjoint"}, "each of its")],
)
def test_refusals_leave_the_library_as_it_was(options, cause):
    ode, before = (
        core.NeuralODE(small_network(), **options),
        dict(vars(sys.modules[numerics.odeint.__module__])),
    )
    assert_refused(lambda x: ode(x, TIMES), BOX, cause, "ode(x, TIMES)")
    assert before.items() <= vars(sys.modules[numerics.odeint.__module__]).items()


def final(x, solver, times=TIMES, **options):
    return numerics.odeint(lambda t, y: -y, x, times, solver, **options)[1][-1]


class Spring(nn.Module):
    order = 2

    def forward(self, t, y):
        return torch.cat([y[:, 1:], -y[:, :1]], 1)


@pytest.mark.parametrize("solver", ["dopri5", "rk4"])
def test_a_symplectic_solve_knows_that_it_runs_backwards(solver):
    graph = trace(lambda x: numerics.odeint_symplectic(Spring(), x, -TIMES, solver)[1], CORNERS)
    assert [solve.backwards for solve in graph.solves] == [True]


def test_second_order_and_integral_loss():
    second = core.NeuralODE(nn.Linear(2, 1), order=2, **TIGHT)
    assert_works(lambda x: second(x, TIMES)[1], BOX, "flow")
    costly = core.NeuralODE(nn.Linear(1, 1), integral_loss=lambda t, y: y**2, **TIGHT)
    assert_works(lambda x: costly(x, TIMES)[1], BOX, "flow")


def test_a_hypersolver_that_saves_one_time():
    solver = numerics.HyperEuler(lambda t, y: y.sin())
    assert_works(lambda x: final(x, solver, save_at=TIMES[1:2]), BOX, "solver")


def test_the_library_s_own_interpolator():
    assert_works(lambda x: final(x, "dopri5", interpolator="4th", **TIGHT), BOX, "flow")


def test_steps_inside_a_field_are_not_on_the_model_s_clock():
    def model(x):
        return numerics.odeint(lambda t, y: final(y, "euler"), x, TIMES, "dopri5", **TIGHT)[1]

    assert [solve.semantics for solve in trace(model, CORNERS).solves] == ["flow"]
    assert_works(model, BOX, "flow")


def retuned():
    solver = numerics.DormandPrince45()
    solver.tableau[2].mul_(2)
    return solver


class Holding(interpolators.FourthOrder):
    def evaluate(self, coefs, t0, t1, t):
        return coefs[0]


REFUSED = [
    ({"solver": retuned()}, "tableau"),
    ({"solver": "dopri5", "interpolator": Holding(torch.float32)}, "interpolator Holding"),
    ({"solver": "euler", "times": torch.tensor([0.0, 2.0, 1.0])}, "turn back"),
]


@pytest.mark.parametrize(("options", "cause"), REFUSED)
def test_what_leaves_the_flow_or_the_clock_is_refused(options, cause):
    assert_refused(lambda x: final(x, **options), BOX, cause, "numerics.odeint(")


def test_a_hybrid_solve_is_refused_by_name():
    def model(x):
        return numerics.odeint_hybrid(Spring(), x, TIMES, 3, "dopri5", [])[1]

    assert_refused(model, BOX, "odeint_hybrid has", "odeint_hybrid(")
