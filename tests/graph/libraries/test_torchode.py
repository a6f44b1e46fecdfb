import copy

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.layers import small_network
from tests.models.enclosure import BOX, assert_refused, assert_works

to = pytest.importorskip("torchode")
TIMES = torch.tensor([[0.0, 0.3, 1.0]])


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = small_network(3)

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


def test_one_step_size_for_all_rows():
    model = solving(Field(), to.Euler, to.FixedStepController(), TIMES, torch.tensor(0.4))
    assert_works(model, BOX, "solver")


def test_a_step_that_points_away_from_the_end():
    assert_refused(fixed(Field(), to.Euler, TIMES, -0.4), BOX, "dt0", "solver.solve(")


@pytest.mark.parametrize("controller", [to.FixedStepController(), to.IntegralController(1e-6, 0.0)])
def test_a_solve_that_goes_past_the_adapter_or_its_end(controller):
    solver = to.AutoDiffAdjoint(to.Heun(to.ODETerm(Field())), controller)
    saved, step = solver.solve, torch.tensor([0.5])

    def unseen(x):
        return saved(to.InitialValueProblem(x, t_eval=TIMES), dt0=step).ys

    def unfinished(x):
        problem = to.InitialValueProblem(x, TIMES[:, 0], TIMES[:, 1], TIMES)
        return solver.solve(problem, dt0=step).ys

    assert_refused(unfinished, BOX, "t_eval reaches outside", "solver.solve(")
    assert_refused(unseen, BOX, "saved earlier", "saved(")


def test_a_changed_tableau_is_refused():
    def retuned(term):
        method = copy.deepcopy(to.Heun(term))
        method.tableau.b.mul_(2)
        return method

    model = solving(Field(), retuned, to.IntegralController(1e-6, 1e-6), TIMES, None)
    assert_refused(model, BOX, "tableau", "solver.solve(")


def in_rows(field):
    rates = torch.tensor([[1.0], [9.0]])
    return lambda x: to.solve_ivp(lambda t, y: field(t, y) - rates * y, x.T, TIMES[0]).ys


def test_rows_that_keep_to_themselves():
    assert_works(in_rows(lambda t, y: t[:, None]), BOX, "flow")


@pytest.mark.parametrize(
    "field", [lambda t, y: y.flip(0), lambda t, y: t[0], lambda t, y: (y[1] - 5).relu()]
)
def test_a_row_that_reads_another_is_refused(field):
    assert_refused(in_rows(field), BOX, "another row", "to.solve_ivp(")


def test_a_small_batch_whose_rows_read_one_clock_is_refused():
    def model(x):
        return to.solve_ivp(lambda t, y: 5 * t[0] - y, x, TIMES[0]).ys[:, -1]

    with pytest.raises(nv.UnsupportedModelError, match="another row"):
        nv.reach(model, nv.Interval.around(torch.tensor([[0.6, -0.4], [30, 5]]), 1e-4))
