"""The comparison of a graph with its model catches faults, and takes no rounding for one."""

import math
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchdiffeq import odeint

from tests.graph.inputs import BOX, SPAN
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph import operations
from torchnodev.graph.recording import recorder
from torchnodev.graph.tracer import trace


def in_another_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.sin, x).result()


@pytest.mark.parametrize(
    "model",
    [
        in_another_thread,
        lambda x: x + random.random(),
        lambda x: odeint(lambda t, y: in_another_thread(y), torch.ones(2), SPAN) + x,
        lambda x: odeint(lambda t, y: y * in_another_thread(t), x, SPAN),
    ],
)
def test_the_check_catches_what_goes_past_the_recorder(model):
    trace(model, BOX, check=False)
    with pytest.raises(
        UnsupportedModelError, match=r"same function|from call to call|random numbers"
    ):
        trace(model, BOX)


def test_the_check_catches_a_wrong_rule(monkeypatch):
    monkeypatch.setitem(operations.RULES, "sin", operations.RULES["tanh"])
    monkeypatch.setattr(recorder, "_describe", recorder._describe.__wrapped__)
    for model in (torch.sin, lambda x: odeint(lambda t, y: y.sin(), x, SPAN)):
        with pytest.raises(UnsupportedModelError, match="differ"):
            trace(model, BOX)


@pytest.mark.parametrize("radius", [0, 1e-12, 1, 1e3, 1e30, 1e300])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x + 1e8) - 1e8,
        lambda x: 1 / ((x + 1e4) - 1e4 - x),
        lambda x: (x * 1e6).sin(),
        lambda x: (x * 200).exp().log(),
        lambda x: (x * 1e30 * 1e30).tanh() + (x * 1e-30 * 1e-30) * 1e30,
        lambda x: (-x.abs()).sqrt(),
        lambda x: x * math.nan + math.inf,
        lambda x: (x * 500).log_softmax(0) + (x * 500).softmax(0),
        lambda x: F.layer_norm(x + 1e4, (2,)),
        lambda x: F.gelu(x - 7) * 1e9,
        lambda x: odeint(lambda t, y: (y + 1e6 * t).cos(), x + 1e5, SPAN),
    ],
)
def test_rounding_raises_no_false_alarm(function, radius):
    layer = nn.Linear(2, 2)
    graph = trace(lambda x: function(layer(x)), Box(BOX.lower - radius, BOX.lower + radius))
    assert graph.dtype == torch.float32


def deep(x):
    """Rotations keep rounding errors small, but their magnitudes grow by 1.4 at each."""
    for _ in range(200):
        x = x @ torch.tensor([[0.6, 0.8], [-0.8, 0.6]])
    return x


def test_the_depth_of_a_graph_excuses_no_wrong_rule(monkeypatch):
    trace(lambda x: deep((x + 1e4) - 1e4).sin(), BOX)
    monkeypatch.setitem(operations.RULES, "sin", operations.RULES["tanh"])
    monkeypatch.setattr(recorder, "_describe", recorder._describe.__wrapped__)
    with pytest.raises(UnsupportedModelError, match="differ"):
        trace(lambda x: deep(x).sin(), BOX)
