import math

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.sampling import points
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds import jacobian as module
from torchnodev.bounds.jacobian import jacobian
from torchnodev.graph.samples import trace_samples


def bounds(function, lower, upper):
    samples = trace_samples(function, nv.Interval(lower, upper).box(), check=False)
    return jacobian(samples.graph, samples.cells).take(0)


def layers(*modules):
    return nn.Sequential(*modules).double()


FUNCTIONS = {
    "deep": lambda: layers(nn.Linear(4, 8), nn.GELU(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 3)),
    "products": lambda: lambda x: x * x.flip(0).sin() / (2 + x.roll(1) ** 2) + 1,
    "constant": lambda: lambda x: torch.cat([x[:1].exp(), torch.ones(2, dtype=x.dtype)]),
    "convolution": lambda: layers(
        nn.Unflatten(0, (1, 2, 2)), nn.Conv2d(1, 2, 2, padding=1), nn.Tanh(), nn.Flatten(0)
    ),
}


@pytest.mark.parametrize("radius", [0, 0.05, 1])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_contains_autograd(name, radius):
    function, box = FUNCTIONS[name](), nv.Interval.around(torch.randn(4).double(), radius)
    lower, upper = bounds(function, box.lower, box.upper)
    truth = torch.func.vmap(torch.func.jacrev(function))(points(box))
    assert ((lower - 1e-14 <= truth) & (truth <= upper + 1e-14)).all()
    assert radius or (upper - lower).max() < 1e-9


def test_one_tanh_has_its_exact_range():
    lower, upper = bounds(lambda x: -3 * torch.tanh(2 * x), [-0.25], [0.5])
    assert (lower.item(), upper.item()) == pytest.approx((-6, -6 / math.cosh(1) ** 2))


def test_an_infinite_derivative_spoils_only_its_own_end():
    lower, upper = bounds(lambda x: x[1:] - 2 * x[:1].sqrt(), [0.0, 0.0], [4.0, 1.0])
    assert lower[0].tolist() == pytest.approx([-math.inf, 1])
    assert upper[0].tolist() == pytest.approx([-0.5, 1])


def test_no_bound_outside_the_domain():
    assert bounds(torch.log, [-1.0], [4.0]).upper.isnan().all()


def test_chunks_agree(monkeypatch):
    centres = torch.randn(3, 4).double()
    cells = Box(centres - 0.1, centres + 0.1)
    graph = trace_samples(FUNCTIONS["deep"](), cells.take(0)).graph
    whole = jacobian(graph, cells)
    monkeypatch.setattr(module, "CHUNK_ENTRIES", 24)
    torch.testing.assert_close(jacobian(graph, cells), whole)
