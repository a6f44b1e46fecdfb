import sys

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.models.enclosure import assert_refused, assert_works

core = pytest.importorskip("torchdyn.core")
layers = pytest.importorskip("torchdyn.nn")
numerics = pytest.importorskip("torchdyn.numerics")
pytestmark = pytest.mark.filterwarnings("ignore:Setting tolerances")

BOX = nv.Interval.around(torch.tensor([[0.6, -0.4]]), 0.02)
TIMES = torch.linspace(0, 1, 3)
TIGHT = {"rtol": 1e-6, "atol": 1e-6}


def network(inputs=2):
    return nn.Sequential(nn.Linear(inputs, 6), nn.Tanh(), nn.Linear(6, 2))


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
    field = nn.Sequential(layers.DepthCat(1), network(3))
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
        core.NeuralODE(network(), **options),
        dict(vars(sys.modules[numerics.odeint.__module__])),
    )
    assert_refused(lambda x: ode(x, TIMES), BOX, cause, "ode(x, TIMES)")
    assert before.items() <= vars(sys.modules[numerics.odeint.__module__]).items()
