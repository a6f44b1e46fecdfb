import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.models.enclosure import assert_refused, assert_works

to = pytest.importorskip("torchode")

BOX = nv.Interval.around(torch.tensor([[0.6, -0.4]]), 0.02)
TIMES = torch.tensor([[0.0, 0.3, 1.0]])


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 2))

    def forward(self, t, y):
        return self.net(torch.cat([t[:, None], y], 1))


@pytest.mark.parametrize("times", [TIMES, TIMES.flip(1)], ids=["forwards", "backwards"])
def test_solve_ivp(times):
    field = Field()
    assert_works(lambda x: to.solve_ivp(field, x, times[0]).ys, BOX, "flow")


@pytest.mark.parametrize("kind", ["AutoDiffAdjoint", "BacksolveAdjoint", "JointBacksolveAdjoint"])
def test_adjoints_and_an_end_time_alone(kind):
    term = to.ODETerm(Field())
    parts = to.Dopri5(term), to.IntegralController(1e-7, 1e-6, term=term)
    solver = getattr(to, kind)(*([] if kind == "AutoDiffAdjoint" else [term]), *parts)

    def model(x):
        return solver.solve(to.InitialValueProblem(x, TIMES[:, 0], TIMES[:, -1])).ys[:, -1]

    assert_works(model, BOX, "flow")


def test_arguments_that_depend_on_the_input_and_outputs_inside_the_span():
    def model(x):
        span, inside = (TIMES[:, 0], TIMES[:, 2]), TIMES[:, 1:2]
        return to.solve_ivp(lambda t, y, a: a * y, x, inside, t_span=span, args=x.flip(1)).ys

    assert_works(model, BOX, "flow")


def solving(field, method, controller, times, step):
    solver = to.AutoDiffAdjoint(method(to.ODETerm(field)), controller)
    return lambda x: solver.solve(to.InitialValueProblem(x, t_eval=times), dt0=step).ys


def fixed(field, method, times, step):
    return solving(field, method, to.FixedStepController(), times, torch.tensor([step]))


@pytest.mark.parametrize("method", ["Euler", "Heun", "Dopri5"])
@pytest.mark.parametrize(("times", "step"), [(TIMES, 0.4), (TIMES.flip(1), -0.4)])
def test_fixed_steps(method, times, step):
    assert_works(fixed(Field(), getattr(to, method), times, step), BOX, "solver", tolerance=2e-6)


def test_always_sees_the_steps_between_the_outputs():
    model = fixed(lambda t, y: t.cos()[:, None] + 0 * y, to.Heun, 3 * TIMES[:, ::2], 0.5)
    assert nv.verify(model, BOX, nv.Always(nv.Inside(-1, 1.7))).verdict == "SAFE"
    assert nv.verify(model, BOX, nv.Always(nv.Inside(-1, 1.5))).verdict == "FALSIFIED"


def test_an_adaptive_controller_with_no_estimate_of_the_error():
    model = solving(Field(), to.Euler, to.IntegralController(1e-6, 1e-6), TIMES, None)
    assert_refused(model, BOX, "Euler with IntegralController", "solver.solve(")


REFUSED = [
    (lambda x: to.solve_ivp(lambda t, y: y, x, TIMES, max_steps=2), "not finished"),
    (lambda x: to.solve_ivp(lambda t, y: y, x.T, torch.cat([TIMES, 2 * TIMES])), "different times"),
    (lambda x: to.solve_ivp(lambda t, y: y, x, TIMES * x[0, 0]), "times of a solve depend"),
]


@pytest.mark.parametrize(("model", "cause"), REFUSED)
def test_refusals_leave_the_library_as_it_was(model, cause):
    before = to.AutoDiffAdjoint.solve
    assert_refused(model, BOX, cause, "to.solve_ivp(")
    assert to.AutoDiffAdjoint.solve is before
