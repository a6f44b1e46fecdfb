"""Backward linear bounds against sampled points."""

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.layers import Function, residual
from tests.sampling import contains, points
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.crown import network as network_module
from torchnodev.bounds.crown.ascent import Ascent
from torchnodev.bounds.crown.backward import Relaxer
from torchnodev.bounds.crown.condensed import condense
from torchnodev.bounds.crown.lagrangian import Lagrangian
from torchnodev.bounds.crown.network import Network
from torchnodev.deadline import NEVER
from torchnodev.graph.tracer import trace


def dense(function):
    return nn.Sequential(nn.Linear(4, 8), function(), nn.Linear(8, 8), function(), nn.Linear(8, 4))


def convolutional():
    inner = nn.Sequential(nn.Conv2d(4, 4, 3, padding=1, groups=2), nn.ReLU())
    return nn.Sequential(
        nn.Unflatten(1, (1, 20, 20)),
        nn.Conv2d(1, 4, 3),
        nn.ReLU(),
        residual(inner),
        nn.Conv2d(4, 3, 4, 2, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(243, 4),
    )


MODELS = {
    "relu": lambda: dense(nn.ReLU),
    "tanh": lambda: dense(nn.Tanh),
    "residual": lambda: nn.Sequential(residual(dense(nn.ReLU)), nn.ReLU()),
    "product": lambda: Function(lambda x, f, g: f(x) * g(x), dense(nn.ReLU), dense(nn.Sigmoid)),
    "flow": lambda: nn.Sequential(dense(nn.ReLU), nv.ODEBlock(dense(nn.Tanh)), dense(nn.ReLU)),
    "convolutional": convolutional,
}


def encloses_samples(name, radius):
    model = MODELS[name]().double()
    box = nv.Interval.around(torch.randn(400 if name == "convolutional" else 4).double(), radius)
    with torch.no_grad():
        outputs = model(points(box, 400))
    found = nv.reach(model, nv.Interval(box.lower[None], box.upper[None]), method="crown")
    assert (found.upper - found.lower).isfinite().all()
    return contains(found, outputs, 1e-6 if name == "flow" else 1e-12)


@pytest.mark.parametrize("radius", [1e-3, 0.1, 1.0])
@pytest.mark.parametrize("name", MODELS)
def test_bounds_hold_at_sampled_points(name, radius):
    assert encloses_samples(name, radius)


def test_lines_without_their_offsets_miss_points(monkeypatch):
    elementwise = Relaxer.elementwise

    def weakened(self, node, box):
        lines = elementwise(self, node, box)
        return lines._replace(offset=lines.offset._replace(negative=lines.offset.positive))

    monkeypatch.setattr(Relaxer, "elementwise", weakened)
    assert not encloses_samples("relu", 1.0)


def convolutional_network(cells):
    centre = torch.randn(cells, 400).double()
    box = Box(centre - 0.1, centre + 0.1)
    return Network(trace(convolutional().double(), box.take(slice(1))), centre), box


@torch.no_grad()
def test_sparse_rows_give_what_dense_rows_give(monkeypatch):
    network, box = convolutional_network(2)
    assert sum(map(network.is_sparse, network.shaping)) >= 2
    sparse = network.relax(box, NEVER, tighten=True).boxes
    monkeypatch.setattr(network_module, "_SPARSE_FROM", 10**9)
    full = network.relax(box, NEVER, tighten=True).boxes
    for index in network.shaping:
        # Dense rows also tighten some stable entries, which changes no relaxation.
        unstable = (sparse[index].lower < 0) & (sparse[index].upper > 0)
        for left, right in zip(sparse[index], full[index], strict=True):
            assert torch.allclose(left[unstable], right[unstable], rtol=0, atol=1e-9)


@torch.no_grad()
def test_condensed_convolutions_give_the_proved_bound():
    network, box = convolutional_network(1)
    lagrangian = Lagrangian.of(network, network.relax(box, NEVER, tighten=True), 4)
    layers = condense(lagrangian, NEVER)
    assert layers[0].matrix.is_sparse_csr
    subproblems = lagrangian.subproblems(lagrangian.relu_count + torch.arange(4))
    bounds, parameters = Ascent(lagrangian, layers).maximise(subproblems, 5, NEVER)
    tuned = subproblems._replace(parameters=parameters)
    assert torch.allclose(bounds.double(), lagrangian.lower_bounds(tuned, NEVER), atol=1e-4)
