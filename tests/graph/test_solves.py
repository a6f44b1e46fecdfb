import pickle
import threading

import pytest
import torch
from torch import nn
from torchdiffeq import odeint, odeint_adjoint, odeint_dense
from torchdiffeq._impl.odeint import SOLVERS

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.evaluation import node_values, output_value
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Flow
from torchnodev.graph.tracer import trace

BOX = Box(torch.tensor([[0.2, -0.6]]).double(), torch.tensor([[0.4, -0.3]]).double())
POINT = torch.tensor([[0.9, 0.5]], dtype=torch.float64)
TIGHT = {"rtol": 1e-9, "atol": 1e-9}


def times(*values):
    return torch.tensor(values, dtype=torch.float64)


def solver(flow, states):
    span = times(flow.start, flow.end)
    return odeint(lambda t, x: output_value(flow.field, x), states, span, **TIGHT)[-1]


def flows(graph):
    return [node for node in graph.nodes if isinstance(node, Flow)]


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)).double()

    def forward(self, t, x):
        return self.layer(torch.cat([torch.ones_like(x[:, :1]) * t, x], 1)).tanh()


class Pair(nn.Module):
    def forward(self, t, state):
        return state[1].sum() * t - state[0], state[0][0, :1].sin()


def closed_loop(x, periods=3):
    for _ in range(periods):
        control = -x[:, :1].tanh()

        def plant(t, y, control=control):
            return torch.cat([y[:, 1:], control], 1)

        x = odeint(plant, x, times(0, 0.1), **TIGHT)[-1]
    return x


def assert_same_solution(model):
    graph, expected = trace(model, BOX), model(POINT)
    if isinstance(expected, tuple):
        expected = torch.cat([part.flatten() for part in expected])
    assert graph.output_shape == expected.shape
    actual = output_value(graph, POINT, solver).view(expected.shape)
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-6)
    return graph


@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
@pytest.mark.parametrize("span", [(0.1, 0.4, 0.7), (0.7, -0.2)])
@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_directions_and_tuple_states(solve, span, method):
    field, options = Field(), {"method": method, **TIGHT}
    graph = assert_same_solution(lambda x: solve(field, x, times(*span), **options))
    (record,) = graph.solves
    assert record.backwards == (span[0] > span[1])
    assert record.times == tuple(-t if record.backwards else t for t in span)
    assert (record.size, record.method, record.rtol) == (2, method, 1e-9)
    assert graph.semantics == ("solver" if method == "rk4" else "flow")
    assert_same_solution(lambda x: solve(Pair(), (x, x.new_ones(1)), times(*span), **options))


@pytest.mark.parametrize("method", ["euler", "midpoint", "heun2", "heun3", "rk4", "explicit_adams"])
@pytest.mark.parametrize("extra", [{}, {"interp": "cubic", "perturb": True}])
def test_fixed_steps_are_unrolled(method, extra):
    field, options = Field(), {"method": method, "options": {"step_size": 0.25, **extra}}
    graph = assert_same_solution(lambda x: odeint(field, x, times(0, 0.6, 1.25), **options))
    (record,) = graph.solves
    assert record.times == (0, 0.25, 0.5, 0.75, 1, 1.25)
    assert not flows(graph)
    values = node_values(graph, POINT)
    states = torch.stack([values[state] for state in record.states])
    torch.testing.assert_close(states, odeint(field, POINT, times(*record.times), **options))


def test_time_is_a_state_only_if_it_is_read():
    (flow,) = flows(trace(lambda x: odeint(lambda t, y: -y, x, times(1, 0)), BOX))
    assert flow.size == 2
    graph = trace(lambda x: odeint(lambda t, y: y * t.float(), x, times(0.1, 1)), BOX)
    (flow,) = flows(graph)
    start = node_values(graph, POINT, solver)[flow.source]
    assert start.tolist() == [[0.9, 0.5, 0.1]]
    assert output_value(flow.field, start).tolist() == [[0.9 * 0.1, 0.5 * 0.1, 1]]


def test_captured_values_are_states_and_equal_fields_are_shared():
    graph = assert_same_solution(closed_loop)
    assert [flow.size for flow in flows(graph)] == [3, 3, 3]
    assert len({id(flow.field) for flow in flows(graph)}) == 1
    copy = pickle.loads(pickle.dumps(graph))
    assert fingerprint(copy) == fingerprint(graph)
    assert len({id(flow.field) for flow in flows(copy)}) == 1


def test_different_fields_are_not_shared():
    def model(x):
        for rate in (1, 2, 1):
            x = odeint(lambda t, y, rate=rate: -rate * y, x, times(0, 1), **TIGHT)[-1]
        return x

    first, second, third = flows(assert_same_solution(model))
    assert first.field is third.field is not second.field


def test_a_long_loop_has_the_same_nodes_in_each_period():
    sizes = [len(trace(lambda x, n=n: closed_loop(x, n), BOX).nodes) for n in (1, 2, 200)]
    assert sizes[2] - sizes[0] == 199 * (sizes[1] - sizes[0])


@pytest.mark.parametrize(
    "model",
    [
        lambda x: odeint(lambda t, y: x[0] * y.cos() + x[0, 0], times(1, 2), times(0, 1), **TIGHT),
        lambda x: odeint(lambda t, y: -y, times(1, 2), times(0, 1), **TIGHT) + x,
        lambda x: odeint(lambda t, y: torch.ones_like(y), x, times(0, 1)),
        lambda x: odeint(lambda t, y: t.cos().expand_as(y), x, times(0, 1), **TIGHT),
        lambda x: odeint(lambda t, y: y, x[0, 0], times(0, 1), **TIGHT),
        lambda x: odeint(lambda t, y: x, x, times(0, 1)),
        lambda x: odeint(lambda t, y: y, x, times(0)),
        lambda x: odeint(lambda t, y: -y.flip(1), torch.cat([x, 0 * x], 1), times(0, 1), **TIGHT),
        lambda x: odeint(
            lambda t, y: odeint(lambda s, z: -z * t, y, times(0, 1), method="euler")[-1],
            *(x, times(0, 1)),
            **TIGHT,
        ),
    ],
)
def test_unusual_solves(model):
    assert len(assert_same_solution(model).solves) == 1


def test_a_field_may_reuse_a_buffer():
    buffer = torch.zeros(1, 2, dtype=torch.float64)

    def field(t, y):
        buffer[:, 0], buffer[:, 1] = y[:, 1], -y[:, 0]
        return buffer.clone()

    def model(x):
        return odeint(field, odeint(field, x, times(0, 1), **TIGHT)[-1], times(0, 1), **TIGHT)

    trace(model, BOX)
    assert not buffer.any()
    assert_same_solution(model)


def test_no_real_solve_is_run():
    calls = []
    trace(lambda x: odeint(lambda t, y: calls.append(1) or 1e9 * y * y, x, times(0, 1e3)), BOX)
    assert len(calls) <= 5


@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_gradients_reach_parametrised_weights(solve, method):
    field = Field()
    graph = trace(lambda x: solve(field, x, times(0, 1), method=method), BOX, differentiable=True)
    parameters = list(field.parameters())
    actual = torch.autograd.grad(output_value(graph, POINT, solver).sum(), parameters)
    solution = odeint(field, POINT, times(0, 1), method=method, **TIGHT)
    expected = torch.autograd.grad(solution.sum(), parameters)
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5)


def test_other_threads_solve_as_usual_and_the_table_is_restored():
    before, results = dict(SOLVERS), []

    def solve():
        results.append(odeint(lambda t, y: -y, times(1), times(0, 1))[-1].item())

    def model(x):
        thread = threading.Thread(target=solve)
        thread.start()
        thread.join()
        raise KeyError("broken")

    with pytest.raises(ValueError, match="broken"):
        trace(model, BOX)
    assert results == [pytest.approx(0.36787944)]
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
