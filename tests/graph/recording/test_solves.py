import pickle
import queue

import pytest
import torch
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

from tests.graph.solving import BOX, POINT, TIGHT, Field, solver, times
from torchnodev.graph.evaluation import node_values, output_value
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Flow
from torchnodev.graph.tracer import trace


def flows(graph):
    return [node for node in graph.nodes if isinstance(node, Flow)]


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
    calls = queue.SimpleQueue()  # A list would be left as it was found.
    trace(lambda x: odeint(lambda t, y: calls.put(1) or 1e9 * y * y, x, times(0, 1e3)), BOX)
    assert 0 < calls.qsize() <= 5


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


def test_steps_that_start_short_are_not_taken_for_too_many():
    grid = torch.logspace(-9, 0, 250, dtype=torch.float64)
    options = {"grid_constructor": lambda field, start, span: grid}
    for model in (
        lambda x: odeint(lambda t, y: -y, x, grid, method="euler")[-1],
        lambda x: odeint(lambda t, y: -y, x, grid[[0, -1]], method="euler", options=options)[-1],
    ):
        assert len(trace(model, BOX, check=False).solves[0].times) == 250
