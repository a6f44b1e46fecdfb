import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.graph.solving import solver
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError
from torchnodev.graph import samples
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.samples import trace_samples

TIMES = torch.tensor([0, 0.1, 0.2, 0.3], dtype=torch.float64)
WEIGHTS = torch.arange(8.0).double().view(4, 2).cos()


def box(*shape):
    centre = torch.randn(shape, dtype=torch.float64)
    return Box(centre - 0.1, centre + 0.1)


def at_lower_corner(traced):
    return traced.restore(output_value(traced.graph, traced.cells.lower, solver))


def augmented(field):
    return lambda x: odeint(field, torch.cat([x, torch.zeros_like(x)], 1), TIMES)


def doubles_the_last_of_four(x):
    x[3:] *= 2
    return x


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (lambda x: (x @ WEIGHTS.T).tanh().softmax(1), 4),
        (lambda x: (WEIGHTS @ x.T).relu(), 4),
        (lambda x: x.prod(1).squeeze(), 4),
        (lambda x: odeint(lambda t, y: (y * t + x).sin(), x, TIMES), 4),
        (lambda x: odeint(lambda t, y: (y[1], -y[0]), (x, x * x), TIMES)[1], 4),
        (augmented(lambda t, y: y.roll(2, 1).tanh()), 4),
        (lambda x: x - x.mean(0), 1),
        (lambda x: x.flip(0), 1),
        (lambda x: x * WEIGHTS, 1),
        (lambda x: x + WEIGHTS[: len(x)], 1),
        (lambda x: x / len(x), 1),
        (lambda x: x.view(8), 1),
        (lambda x: x + 1e-30 * x.roll(1, 0), 1),
        (lambda x: x + (x.roll(1, 0) - 100).relu(), 1),
        (augmented(lambda t, y: torch.cat([y[:, 2:].flip(0), y[:, :2]], 1)), 1),
        (doubles_the_last_of_four, 1),
    ],
)
@pytest.mark.parametrize("limit", [0, 2**18])
def test_batches(model, rows, limit, monkeypatch):
    monkeypatch.setattr(samples, "_MAX_COMPARED_SIZE", limit)
    inputs = box(4, 2)
    traced = trace_samples(model, inputs)
    assert traced.cells.lower.shape == (rows, traced.graph.input_size)
    expected = model(inputs.lower.clone())
    torch.testing.assert_close(at_lower_corner(traced), expected, rtol=0, atol=1e-5)


def test_a_convolutional_network_is_traced_for_one_image():
    model = nn.Sequential(
        *(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.MaxPool2d(2), nn.GroupNorm(1, 2)),
        *(nn.Flatten(), nn.Linear(8, 3)),
    )
    inputs = box(5, 1, 6, 6)
    traced = trace_samples(model, inputs, differentiable=True, check=False)
    assert traced.graph.input_shape == (1, 1, 6, 6)
    torch.testing.assert_close(at_lower_corner(traced).float(), model.eval()(inputs.lower.float()))


def test_one_sample_gets_a_batch_axis_only_if_it_needs_one():
    def model(x):
        return odeint(lambda t, y: y[:, [1, 0]], x, TIMES)

    inputs = box(2)
    traced = trace_samples(model, inputs)
    assert traced.graph.input_shape == (1, 2)
    torch.testing.assert_close(at_lower_corner(traced), model(inputs.lower[None])[:, 0])
    assert trace_samples(torch.sin, inputs).graph.input_shape == (2,)
    assert at_lower_corner(trace_samples(torch.sin, box())).shape == ()


@pytest.mark.parametrize("shape", [(2,), (4, 2)])
def test_a_wrong_size_names_the_boxs_own_shape(shape):
    with pytest.raises(SpecificationError) as caught:
        trace_samples(nn.Linear(3, 1), box(*shape))
    assert f"shape {shape}" in str(caught.value)


def test_a_link_between_rows_far_from_the_output_is_seen():
    def model(x):  # `roll` without `dims` passes entries from one row to the next.
        times = torch.tensor([0.0, 30.0], dtype=torch.float64)
        return odeint(lambda t, y: torch.roll(y, 1) - y, x, times)[1][:, -1:]

    points = torch.arange(2.0, dtype=torch.float64)[:, None].expand(2, 24)
    enclosure = nv.reach(model, nv.Interval(points, points + 1e-9))
    assert torch.allclose(enclosure.lower, model(points), atol=1e-5)
