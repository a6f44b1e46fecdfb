"""A normalisation's entries and variance have ranges that hold for any input."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn.functional import layer_norm

import torchnodev as nv
from tests.sampling import contains, points
from torchnodev.bounds.table import METHODS
from torchnodev.deadline import NEVER
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Elementwise, Product
from torchnodev.graph.tracer import trace

PROVED = sorted(METHODS.keys() - {"ctmm"})
LAYERS = {"layer": (nn.LayerNorm(6), 6), "group": (nn.GroupNorm(2, 6), 3)}


def around(radius):
    return nv.Interval.around(torch.linspace(-1, 2, 6, dtype=torch.float64), radius)


def bound(model, inputs, method, change=lambda graph: graph):
    cells = inputs[None].box()
    graph = change(trace(model, cells))
    with torch.no_grad():
        return METHODS[method](graph, cells.lower).bound(cells, NEVER).box.take(0)


def holds(box, values):
    return bool(((box.lower <= values) & (values <= box.upper)).all())


def with_limit(limit):
    def change(node):
        if isinstance(node, Elementwise):
            return replace(node, floor=None)
        return replace(node, limit=limit) if isinstance(node, Product) else node

    return lambda graph: replace(graph, nodes=tuple(map(change, graph.nodes)))


def spikes(inputs):
    """The corners with one entry apart from all others, where a standardised entry is largest."""
    is_apart = torch.eye(6, dtype=torch.bool)
    return torch.cat([inputs.upper.where(m, inputs.lower) for m in (is_apart, ~is_apart)])


@pytest.mark.parametrize("method", PROVED)
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("radius", [0.3, 5, 1e9])
def test_a_wide_box_stays_within_the_root_of_the_group_size(method, name, radius):
    (layer, size), inputs = LAYERS[name], around(radius)
    box = bound(layer.double(), inputs, method)
    assert holds(box, layer(torch.cat([points(inputs, 200), spikes(inputs)])) * (1 - 1e-14))
    assert box.magnitude().max() <= math.sqrt(size - 1) + 1e-9


def test_the_limit_is_reached():
    layer, inputs = nn.LayerNorm(6).double(), around(1e3)
    weakened = bound(layer, inputs, "interval", with_limit(0.999 * math.sqrt(5)))
    assert not holds(weakened, layer(spikes(inputs)))


@pytest.mark.parametrize("method", PROVED)
def test_layers_after_a_normalisation_are_enclosed(method):
    torch.manual_seed(0)
    layers = [part for _ in range(2) for part in (nn.Linear(6, 6), nn.LayerNorm(6), nn.ReLU())]
    model = nn.Sequential(*layers, nn.Linear(6, 2)).double()
    for inputs in map(around, (0.03, 0.3, 30)):
        box = bound(model, inputs, method)
        assert box.is_finite() and holds(box, model(points(inputs, 500)))


@pytest.mark.parametrize("method", PROVED)
def test_a_narrow_box_is_bounded_as_without_the_ranges(method):
    arguments = nn.LayerNorm(6).double(), around(0.01), method
    assert all(map(torch.equal, bound(*arguments), bound(*arguments, with_limit(None))))


@pytest.mark.parametrize("method", PROVED)
@pytest.mark.parametrize(
    "model", [lambda x: layer_norm((x + 3).log(), [6]), lambda x: layer_norm(x, [6], eps=0.0)]
)
def test_what_may_be_undefined_gets_no_bound(method, model):
    cells, wide = around(0.01)[None].box(), around(5)[None].box()
    box = METHODS[method](trace(model, cells), cells.lower).bound(wide, NEVER).box
    assert not (box.lower.isfinite() | box.upper.isfinite()).any()


def test_the_fingerprint_does_not_depend_on_the_ranges():
    graph = trace(nn.LayerNorm(6).double(), around(1)[None].box())
    assert fingerprint(graph) == fingerprint(with_limit(None)(graph))


@pytest.mark.parametrize("method", ["interval", "auto", "crown", "box-fast"])
def test_a_field_that_ends_in_a_normalisation_has_a_finite_bound(method):
    torch.manual_seed(0)
    field = nn.Sequential(nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 6), nn.LayerNorm(6))
    model, inputs = nv.ODEBlock(field, rtol=1e-8, atol=1e-8).double(), around(1)
    box = bound(model, inputs, method)
    assert contains(nv.Interval(*box), model(points(inputs, 50)))
    assert (box.upper - box.lower).max() <= 2 + 2 * math.sqrt(5) + 1e-6
