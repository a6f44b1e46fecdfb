"""A branch is followed, and nothing is bounded unless its condition is proved."""

import re

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.models.enclosure import assert_refused
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.tracer import trace

pytestmark = pytest.mark.filterwarnings("ignore")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def interval(lower, upper):
    return nv.Interval(tensor([lower]), tensor([upper]))


def solve(field, x, end=1.0):
    return odeint(field, x, tensor([0, end]), rtol=1e-8, atol=1e-9)[-1]


def branching(condition):
    return lambda x: x if condition(x) else x + 100


def asserts(check):
    def model(x):
        check((x < 3).all())
        return x

    return model


SQUARE = interval([0.0, 0.0], [1.0, 1.0])

TRUE_ON_THE_SQUARE = [
    lambda x: not x.isnan().any(),
    lambda x: not (x + 1).log().isnan().any().item(),
    lambda x: x.exp().isfinite().all(),
    lambda x: not x.tanh().isinf().any(),
    lambda x: (x.sin() == x.sin().clone()).any() | True,
    lambda x: (x == x).all(),
    lambda x: (x >= 0).all() and (x <= 1).all(),
    lambda x: x.min() >= 0 and x.max() <= 1,
    lambda x: ((x >= 0) & ~(x > 1)).all(),
    lambda x: (x <= tensor([1, torch.inf])).all(),
    lambda x: ((x[:, 0] > 5) | (x[:, 1] < 2)).any(),
    lambda x: not x.sum() > 5,
    lambda x: (x > 2).sum() == 0,
    lambda x: x.isnan().sum() == 0,
    lambda x: (x + 2 > x.flip(1)).all(),
    lambda x: (x != 3).all(),
    lambda x: x.sum() + 1,
    lambda x: torch._is_all_true(x < torch.inf),
    lambda x: torch.equal(x, x),
    lambda x: not torch.equal(x, x + 5),
    lambda x: torch.allclose(x, tensor([0.5, 0.5]), atol=0.6),
]


@pytest.mark.parametrize(
    "model",
    [
        *map(branching, TRUE_ON_THE_SQUARE),
        asserts(torch._assert_async),
        asserts(lambda holds: torch._assert(holds, "too large")),
    ],
)
def test_a_check_with_one_outcome_is_followed(model):
    found = nv.reach(model, SQUARE)
    assert found.lower.flatten().tolist() == pytest.approx([0, 0], abs=1e-9)
    assert found.upper.flatten().tolist() == pytest.approx([1, 1], abs=1e-9)


def test_a_test_of_the_input_for_nan_leaves_the_graph_as_it_is():
    box = Box(SQUARE.lower, SQUARE.upper)
    guarded = branching(lambda x: x.isfinite().all() and not x.isnan().any())
    assert fingerprint(trace(guarded, box)) == fingerprint(trace(lambda x: x, box))


def before_the_solve(x):
    return solve(lambda t, y: -y, x if x.sum() < 1.999 else x + 100)


def after_the_solve(x):
    y = solve(lambda t, y: -y, x)
    return y if y.sum() < 1.999 / torch.e else y + 100


def in_the_field(x):
    return solve(lambda t, y: -y if y.sum() < 1.999 else 100 - y, x)


def briefly_in_the_field(x):
    return solve(lambda t, y: 0 * y + 1 if (y[0, 0] - 1.9).abs() > 1e-5 else 100 + 0 * y, x)


def in_a_solve_that_is_dropped(x):
    in_the_field(x)
    return x


def in_a_layer(x):
    return (x if (x.relu().sum() < 1.999).all() else x + 100).softmax(1)


@pytest.mark.parametrize("method", list(METHODS))
@pytest.mark.parametrize(
    "model",
    [
        before_the_solve,
        after_the_solve,
        in_the_field,
        briefly_in_the_field,
        in_a_solve_that_is_dropped,
        in_a_layer,
    ],
)
def test_no_method_bounds_a_cell_that_takes_another_branch(model, method):
    graph = trace(model, Box(SQUARE.lower, SQUARE.upper), check=False)
    cells = Box(tensor([[0.2, 0.2], [0.9, 0.9]]), tensor([[0.3, 0.3], [1.0, 1.0]]))
    box = METHODS[method](graph, cells.lower).bound(cells, NEVER).box
    real = model(tensor([[0.25, 0.25]]))[0]
    assert (box.lower[0] <= real).all() and (real <= box.upper[0]).all()
    assert not box.lower[1].isfinite().any() and not box.upper[1].isfinite().any()


def test_a_branch_after_a_solve_goes_as_with_the_real_solve():
    def model(x):
        y = solve(lambda t, y: -y, x + 5, 3.0)
        if y.max() > 1:
            raise ValueError("It has not settled.")
        return solve(lambda t, z: z if (z < 2).all() else None, y)

    found = nv.reach(model, SQUARE)
    assert found.lower.flatten().tolist() == pytest.approx([5 / torch.e**2] * 2, abs=1e-3)
    assert found.upper.flatten().tolist() == pytest.approx([6 / torch.e**2] * 2, abs=1e-3)


def test_a_model_may_branch_in_inference_mode():
    @torch.inference_mode()
    def model(x):
        y = solve(lambda t, y: -y, 2 * x)
        return y.tanh() if y.max() < 0.75 else y + 100

    assert nv.verify(model, SQUARE, nv.Inside(-0.01, 0.63)).verdict == "SAFE"
    assert nv.verify(model, SQUARE, nv.Inside(-0.01, 0.6)).verdict == "FALSIFIED"


def test_a_model_may_catch_its_own_check():
    def model(x):
        y = solve(lambda t, y: -y, x)
        try:
            assert (y < 0.5).all()
        except Exception:
            return y + 100
        return y

    assert nv.reach(model, SQUARE).upper.max() == pytest.approx(1 / torch.e, abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "zonotope", "crown"])
@pytest.mark.parametrize("is_in_the_field", [False, True])
def test_wide_models_have_no_bound_on_another_branch(method, is_in_the_field):
    size = 40 if is_in_the_field else 300
    layer = nn.Linear(size, size).double()

    def step(x):
        y = layer(x).relu() / 100
        return y if x.mean() < 0.9 else y + 100

    def model(x):
        return solve(lambda t, y: step(y), x, 0.1) if is_in_the_field else step(x)

    ones = torch.ones(1, size, dtype=torch.float64)
    graph, centres = trace(model, Box(0 * ones, ones)), torch.cat([0.5 * ones, 0.895 * ones])
    box = METHODS[method](graph, ones).bound(Box(centres - 0.01, centres + 0.01), NEVER).box
    assert box.is_finite()[0] and not (box.lower[1].isfinite() | box.upper[1].isfinite()).any()


def test_a_loop_may_end_on_the_state():
    def model(x):
        x = solve(lambda t, y: y, x + 10)
        while x.max() > 1.5:
            x = x / 2
        return x

    assert nv.reach(model, SQUARE).upper.max() == pytest.approx(11 * torch.e / 32, abs=1e-3)


class Guarded(nn.Module):
    def forward(self, x):
        if (x > 0.9).any():
            return x.flip(1).softmax(1)
        return x.softmax(1)


@pytest.mark.parametrize("refine", [False, True])
def test_a_sample_is_certified_only_where_its_branch_is_proved(refine):
    images = tensor([[0.6, 0.1], [0.895, 0.1], [0.1, 0.7]])
    data = images, torch.tensor([0, 0, 1])
    report = nv.evaluate(Guarded(), data, 0.01, refine=refine, timeout=1)
    assert [verdict == "SAFE" for verdict in report.verdicts] == [True, False, True]
    assert "if (x > 0.9).any()" in "".join(report.warnings)


@pytest.mark.parametrize("model", [before_the_solve, after_the_solve, in_the_field, in_a_layer])
def test_a_branch_that_a_corner_takes_is_refused_with_its_line(model):
    assert_refused(model, SQUARE, "does not always go the same way", "1.999")


def test_the_one_corner_is_found_in_many_inputs():
    weights = torch.linspace(-1, 1, 40, dtype=torch.float64)

    def model(x):
        return x if x @ weights < 0.999 * weights.abs().sum() else 0 * x

    assert_refused(model, interval([-1.0] * 40, [1.0] * 40), "another way", "0.999")


def in_a_small_hole(x):
    assert (x >= 0).all()
    y = x + 100 if (x - 0.3).abs().sum() < 1e-3 else x
    return solve(lambda t, y: -y, y)


def test_a_branch_that_no_sample_takes_leaves_no_bound_and_is_named():
    line = r"(?s)could not be proved to go one way.*< 1e-3"
    with pytest.warns(UserWarning, match=line):
        assert nv.reach(in_a_small_hole, SQUARE).upper.isinf().all()
    assert nv.Bounded(in_a_small_hole)(SQUARE).upper.isinf().all()
    assert nv.tube(in_a_small_hole, SQUARE).states.upper.isinf().all()
    for claim in (nv.Inside(-1, 2), nv.Always(nv.Inside(-1, 2))):
        result = nv.verify(in_a_small_hole, SQUARE, claim, max_iterations=6)
        assert result.verdict == "UNKNOWN" and re.search(line, result.reason)
        assert result.tube is None or result.tube.states.upper.isinf().all()
        assert not ((result.cells.lower <= 0.3) & (result.cells.upper >= 0.3)).all(-1).any()


def test_a_branch_is_named_beside_a_field_whose_condition_alone_is_nonlinear():
    def model(x):
        start = x if (x - 0.3).abs().sum() > 1e-4 else -x
        return solve(lambda t, y: -y if y.abs().sum() < 5 else y, start)

    with pytest.warns(UserWarning, match=r"(?s)could not be proved to go one way.*> 1e-4"):
        nv.reach(model, interval([0.29, 0.28], [0.35, 0.36]), method="zonotope")


def test_rows_that_pass_alone_may_take_another_branch_together():
    def model(x):
        return x if x.sum() < 3.5 else x + 100

    rows = nv.Interval(torch.zeros(2, 2), torch.ones(2, 2))
    with pytest.raises(nv.UnsupportedModelError, match="another way"):
        nv.reach(model, rows)


def test_every_period_of_a_loop_has_its_conditions():
    def controller(x):
        return x * 0 + (1 if x.max() < 5.5 else -1)

    def loop(steps):
        return nv.ClosedLoop(lambda t, x, u: u, controller, 1.0, steps)

    assert nv.reach(loop(5), SQUARE).upper.max() == pytest.approx(6)
    assert_refused(loop(6), SQUARE, "another way", "5.5")


def warns_in_its_field(x):
    """The output's own entries never read the solution."""
    alarms = []

    def field(t, y):
        if y.sum() > 1.999:
            alarms.append(t)
        return -y

    return torch.cat([solve(field, x), x], 1).tanh()[:, 2:] + 100 * bool(alarms)


def returns_its_start_too(x):
    return in_the_field(x), x


def hands_a_part_on(x):
    return solve(lambda t, y: -y if y.sum() < 5 else y, torch.cat([in_the_field(x)[:, :1], x], 1))


def falls_back(attempt, matrix):
    def model(x):
        try:
            attempt(matrix(x.sum()).view(1, 1))
        except torch.linalg.LinAlgError:
            return x + 100
        return x

    return model


ATTEMPTS = {
    "cholesky": torch.linalg.cholesky,
    "cholesky_ex": lambda a: torch.linalg.cholesky_ex(a, check_errors=True),
    "inv": torch.linalg.inv,
    "solve": lambda a: torch.linalg.solve(a, a.new_zeros(1)),
}
UNREAD = {
    "a part of a node": warns_in_its_field,
    "another output": returns_its_start_too,
    "a later solve": hands_a_part_on,
    **{name: falls_back(each, lambda s: (1.999 - s).relu()) for name, each in ATTEMPTS.items()},
}


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown"])
@pytest.mark.parametrize("name", list(UNREAD))
def test_a_branch_counts_for_outputs_that_do_not_read_its_values(name, method):
    graph = trace(UNREAD[name], Box(SQUARE.lower, SQUARE.upper))
    cells = Box(tensor([[0.2, 0.2], [0.9, 0.9]]), tensor([[0.3, 0.3], [1.0, 1.0]]))
    box = METHODS[method](graph, cells.lower).bound(cells, NEVER).box
    assert box.is_finite()[0] and not (box.lower[1].isfinite() | box.upper[1].isfinite()).any()


@pytest.mark.parametrize("name", list(ATTEMPTS))
def test_a_failure_that_is_caught_at_the_centre_is_refused(name):
    model = falls_back(ATTEMPTS[name], lambda s: (s - 1.999).relu())
    assert_refused(model, SQUARE, "catches the failure", "(")
