import math

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests.deadlines import CountedDeadline
from tests.hand_graphs import SQUARE, chain, flow, tensor
from torchnodev.deadline import OutOfTime
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.graph.tracer import trace
from torchnodev.properties.specification import Specification


def test_values_and_gradients_match_the_closed_form():
    points = tensor([[-2], [0], [0.5], [0.99]]).requires_grad_()
    outputs = Simulator(SQUARE).outputs(points, 1e-10)
    torch.testing.assert_close(outputs, points / (1 - points))
    (slopes,) = torch.autograd.grad(outputs.sum(), points)
    torch.testing.assert_close(slopes, (1 - points) ** -2, rtol=1e-6, atol=0)


def test_bad_rows_give_nan_and_spare_the_rest():
    good, bad = torch.linspace(-1, 0.9, 20), torch.linspace(1.01, 30, 200)
    points = torch.cat([good, bad, tensor([math.nan, math.inf, 1e200])])[:, None].requires_grad_()
    outputs = Simulator(SQUARE).outputs(points, 1e-5)
    assert outputs[20:].isnan().all()
    torch.testing.assert_close(outputs[:20], (points / (1 - points))[:20], rtol=1e-3, atol=0)
    assert torch.autograd.grad(outputs[:20].sum(), points)[0][:20].isfinite().all()


def test_a_row_that_leaves_the_domain_spares_the_rest():
    # x' = −1 / √x has x^1.5 = x₀^1.5 − 1.5 t.
    outputs = Simulator(flow(1, "sqrt", "reciprocal", ([[-1]], 0))).outputs(
        tensor([[0.5], [-1], [4]]), 1e-6
    )
    assert outputs[:2].isnan().all() and outputs[2].item() == pytest.approx(6.5 ** (2 / 3))


def test_a_stiff_field_runs_out_of_budget_quickly():
    steps = CountedDeadline()
    stiff = Simulator(flow(1, "tanh", ([[-1e7]], 0)))
    assert stiff.outputs(torch.rand(50, 1, dtype=torch.float64), 1e-5, steps).isnan().all()
    assert steps.checks < 200


def test_the_deadline_is_checked_inside_a_solve():
    with pytest.raises(OutOfTime):
        Simulator(SQUARE).outputs(tensor([[0.9]]), 1e-10, CountedDeadline(limit=10))


def test_affine_fields_may_be_stiff():
    outputs = Simulator(flow(1, ([[-1e6]], 3e6))).outputs(tensor([[1], [-5]]), 1e-5)
    torch.testing.assert_close(outputs, tensor([[3], [3]]))
    assert Simulator(flow(1, ([[math.nan]], 0))).outputs(tensor([[1]]), 1e-5).isnan().all()


def test_a_wide_affine_field_needs_no_dense_exponential(monkeypatch):
    down, up = tensor(torch.randn(10, 2704)) / 50, tensor(torch.randn(2704, 10)) / 50
    points = tensor(torch.randn(2, 2704))
    expected = points @ down.T @ (down @ up).matrix_exp().T
    monkeypatch.setattr(torch.Tensor, "matrix_exp", None)
    outputs = Simulator(flow(2704, (down, 0), (up, 0))).outputs(points, 1e-9)
    torch.testing.assert_close(outputs @ down.T, expected)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-10])
def test_steps_that_sum_to_the_span_but_for_rounding_lose_no_row(tolerance):
    field = chain(1, ("power", 2.0), ([[-0.1]], 0))
    short = chain(1, (field, 0.097), (field, 0.1 - 0.097))
    even = chain(1, *[(field, 0.005)] * 20)
    for one in (short, even):
        end = Simulator(one).outputs(tensor([[1]]), tolerance)
        assert end.item() == pytest.approx(1 / 1.01, rel=10 * tolerance)


@pytest.mark.parametrize("is_watched", [False, True])
def test_many_output_times_take_the_steps_of_one(is_watched):
    def checks(count):
        times = torch.linspace(0, 3, count).double()
        box = nv.Interval([0.5], [1.0]).box()
        graph = trace(lambda x: odeint(lambda t, y: -y * y, x, times), box)
        if is_watched:
            graph = Specification(graph, nv.Always(nv.Inside(0, 2)), box.lower).graph
        deadline = CountedDeadline()
        outputs = Simulator(graph).outputs(box.upper[None], 1e-8, deadline)
        assert torch.allclose(outputs[0, -count:], 1 / (1 + times), atol=1e-7, rtol=0)
        return deadline.checks

    assert checks(300) <= 1.2 * checks(2)
